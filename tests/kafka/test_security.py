"""SASL over TLS, on a broker of its own with a certificate made for the occasion."""

import subprocess

import pytest

from tests.cli.running import run, started
from tests.kafka.broker import KafkaBroker
from tests.kafka.harness import wait_until
from zoomsvd_stream import Client, Publisher, ZoomSVDError

PASSWORD, WRONG = "right-horse-staple", "wrong-horse-staple"


def certificate(folder, name):
    """Gives the certificate, and a file with its key too."""
    key, public, both = (folder / f"{name}.{ending}" for ending in ("key", "crt", "pem"))
    subject = ["-subj", f"/CN={name}", "-addext", "subjectAltName=IP:127.0.0.1"]
    command = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-keyout", key, "-out", public, *subject]
    subprocess.run(command, check=True, capture_output=True)
    both.write_text(key.read_text() + public.read_text())
    return public, both


# One test, because under xdist each of several could start its own broker.
@pytest.mark.own_broker
def test_the_right_login_works_and_a_wrong_one_is_named(tmp_path):
    trusted, keystore = certificate(tmp_path, "broker")
    login = f'org.apache.kafka.common.security.plain.PlainLoginModule required user_plant="{PASSWORD}";'
    properties = {
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": keystore,
        "sasl.enabled.mechanisms": "PLAIN",
        "listener.name.sasl_ssl.plain.sasl.jaas.config": login,
    }
    config = {"security.protocol": "SASL_SSL", "sasl.mechanism": "PLAIN", "sasl.username": "plant"}
    config |= {"sasl.password": PASSWORD, "ssl.ca.location": str(trusted)}
    (tmp_path / "kafka.conf").write_text("".join(f"{name}={value}\n" for name, value in config.items()))
    with KafkaBroker(properties, listeners=["SASL_SSL"]) as broker:
        address = broker.addresses["SASL_SSL"]
        kafka, store = ("-b", address, "-F", tmp_path / "kafka.conf"), ("--store", tmp_path / "store")
        with Publisher(address, "sensors", config=config) as publisher:
            publisher.publish("pump", [[1, 2], [3, 5]])
        noisy = ("--log-level", "debug", "-X", "debug=security,conf")
        with started("serve", *kafka, *store, "-t", "sensors") as serve, Client(address, config=config) as client:
            assert wait_until(client.streams)[0].n_rows == 2
            serve.terminate()
            assert PASSWORD not in serve.communicate(timeout=60)[1]
        status, _, log = run("backfill", *kafka, *store, "-t", "sensors", *noisy)
        assert (status, "sasl.password" in log, PASSWORD in log) == (0, True, False)

        stranger = str(certificate(tmp_path, "stranger")[0])
        for name, value, words, command in [
            ("sasl.password", WRONG, "Invalid username or password", "serve"),
            ("ssl.ca.location", stranger, "certificate verify failed", "backfill"),
        ]:
            # The error is not the timeout's, so it came sooner; a service has no timeout at all.
            with pytest.raises(ZoomSVDError, match=words) as refusal:
                Publisher(address, "sensors", config=config | {name: value})
            assert refusal.value.code == "bad_request"
            variable = f"ZOOMSVD_X_{name.replace('.', '_').upper()}"
            status, out, log = run(command, *kafka, *store, "-t", "sensors", **{variable: value})
            assert (status, words in log, "horse" in out + log, "Traceback" in log) == (1, True, False, False), log
