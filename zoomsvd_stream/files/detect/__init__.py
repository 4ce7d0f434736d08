"""Detection: every guess about a file is made in this package, and ends up in a `Plan`. A flag overrules a guess."""

from dataclasses import replace

from ..formats.unpacking import OpenFile
from ..plan import Plan
from ..scan import Scan
from ..table import Account
from . import roles, time_rule
from .choices import Choices
from .head import read_head


class Detector:
    """Makes one file's plan in two steps, and adds its doubts to the account."""

    def __init__(self, choices: Choices, account: Account) -> None:
        self._choices, self._account = choices, account

    def draft(self, file: OpenFile) -> Plan:
        """What the first lines tell, which is enough to parse the file. Most columns count as sensors for now."""
        plan, self._head = read_head(file, self._choices, self._account)
        return roles.draft(plan, self._head)

    def complete(self, scan: Scan) -> Plan:
        """Settle what takes the whole file: the order of day and month, the columns' roles, and the zone."""
        plan = replace(scan.plan, time=time_rule.with_date_order(scan, self._head))
        plan = roles.complete(plan, scan, self._choices)
        return replace(plan, time=time_rule.complete(plan.time, scan, self._head))
