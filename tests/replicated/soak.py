"""A long, seeded mix of faults on three brokers: `make soak`, or `python -m tests.replicated.soak --minutes 20`.

One machine and a cluster of two nodes read the same topic, while rows keep coming. One fault at a time strikes a broker
or one of our processes. The run fails if a row is lost or doubled, or if the services do not go on by themselves.
"""

import argparse
import random
import signal
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import ExitStack, closing
from pathlib import Path
from statistics import median
from types import SimpleNamespace

from tests.kafka.harness import running, wait_until
from tests.replicated.brokers import NUMBERS, ThreeBrokers
from tests.replicated.services import Sender, Service

ROWS_A_SECOND = 40  # for each of the three streams
PATIENCE_SECONDS = 240


class Soak:
    def __init__(self, brokers, folder, seed):
        self.brokers, self.random = brokers, random.Random(seed)
        brokers.create("sensors", [[1, 2, 3], [2, 3, 1], [3, 1, 2]])
        self.sender = Sender(brokers.address, "sensors", 3)
        self.machine = Service(brokers.address, "sensors", "one", folder / "machine")
        self.nodes = [Service(brokers.address, "sensors", "many", folder / name, "--cluster") for name in "ab"]
        self.services = [self.machine, *self.nodes]
        self.delays = defaultdict(list)  # by fault and deployment: the seconds until answers had the rows sent after it

    def flow(self, stop):
        while not stop.wait(0.25):
            self.sender.send(ROWS_A_SECOND // 4)

    def strike(self):
        """Gives the fault's name, once the services have got over it."""
        self.broker, self.service = self.random.choice(NUMBERS), self.random.choice(self.services)
        fault = self.random.choice(FAULTS)
        address = fault(self)
        began = time.monotonic()
        time.sleep(1)
        so_far = SimpleNamespace(sent=dict(self.sender.sent))
        for name, service in [("one machine", self.machine), ("cluster", self.nodes[0])]:
            service.wait_for(so_far, PATIENCE_SECONDS, address)
            self.delays[fault.__name__, name].append(time.monotonic() - began)
        self.brokers.mend()
        return fault.__name__

    def kill_broker(self):
        self.brokers[self.broker].stop(kill=True)

    def freeze_broker(self):
        self.brokers[self.broker].freeze()

    def stop_broker(self):
        self.brokers[self.broker].stop()

    def cut_broker_off(self):
        """Gives the addresses at which to ask, as the checks themselves must not be misled."""
        self.brokers.cables[self.broker].pull_out()
        others = self.brokers.others(self.broker)

        def is_fenced():
            admin = self.brokers.admin(others)  # a new one, as the last may have gone on to the broker that is cut off
            return self.broker not in admin.list_topics(timeout=30).brokers

        wait_until(is_fenced, pause=0.5)
        return self.brokers.addresses(others)

    def kill_broker_and_service(self):
        self.service.kill()
        self.kill_broker()
        self.service.start()

    def kill_service(self):
        self.service.kill()
        self.service.start()

    def restart_service(self):
        self.service.stop()
        self.service.start()

    def freeze_service(self):
        self.service.signal(signal.SIGSTOP)
        time.sleep(self.random.uniform(2, 20))
        self.service.signal(signal.SIGCONT)

    def lose_a_nodes_disk(self):
        node = self.random.choice(self.nodes)
        node.lose_disk()
        node.start()


FAULTS = [
    Soak.kill_broker,
    Soak.freeze_broker,
    Soak.stop_broker,
    Soak.cut_broker_off,
    Soak.kill_broker_and_service,
    Soak.kill_service,
    Soak.restart_service,
    Soak.freeze_service,
    Soak.lose_a_nodes_disk,
]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=20)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    folder = Path(tempfile.mkdtemp(prefix="zoomsvd-soak-"))
    print(f"The stores and logs are in {folder}", flush=True)
    with ExitStack() as stack:
        brokers = stack.enter_context(closing(ThreeBrokers()))
        brokers.start()
        soak = Soak(brokers, folder, options.seed)
        for service in soak.services:
            stack.enter_context(closing(service.start()))
        with running(soak.flow):
            for service in soak.services:
                service.wait_for(SimpleNamespace(sent=dict.fromkeys(soak.sender.sent, 1)), PATIENCE_SECONDS)
            end = time.monotonic() + 60 * options.minutes
            while time.monotonic() < end:
                print(time.strftime("%H:%M:%S"), "got over", soak.strike(), flush=True)
        soak.sender.flush()
        return report(soak)


def report(soak):
    print(f"\n{'fault':26}{'deployment':14}{'times':>6}  seconds until new rows were answered: median, most")
    for (fault, deployment), delays in sorted(soak.delays.items()):
        print(f"{fault:26}{deployment:14}{len(delays):6}  {median(delays):5.1f} {max(delays):5.1f}")
    is_sound = not any("Traceback" in service.log for service in soak.services)
    for name, service in [("one machine", soak.machine), ("cluster", soak.nodes[0])]:
        service.wait_for(soak.sender, PATIENCE_SECONDS)
        tally = service.tally(soak.sender)
        print(f"{name}: {tally.sent:,} rows sent, {tally.stored:,} stored, {tally.lost} lost, {tally.doubled} doubled")
        is_sound &= tally == (tally.sent, tally.sent, 0, 0)
    return 0 if is_sound else 1


if __name__ == "__main__":
    sys.exit(main())
