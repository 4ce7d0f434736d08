"""Detection: every guess about a file is made in this package, and ends up in a `Plan`. A flag overrules a guess."""

from collections.abc import Callable
from dataclasses import replace

from ..formats.unpacking import OpenFile
from ..plan import Plan
from ..scan import Scan
from ..table import Account
from . import roles, time_rule
from .choices import Choices
from .head import check_encoding, read_head


def detect(file: OpenFile, choices: Choices, account: Account, parse: Callable[[Plan], Scan]) -> tuple[Plan, Scan]:
    """Make a file's plan, and add any doubts to the account. The scan is returned too, to save parsing twice."""
    # The first lines tell enough to parse the file. Most columns count as sensors for now.
    plan, head = read_head(file, choices, account)
    scan = parse(roles.draft(plan, head))
    # The whole file tells the order of day and month, the columns' roles, and whether a zone is needed.
    plan = replace(scan.plan, time=time_rule.with_date_order(scan, head))
    plan = roles.complete(plan, scan, head, choices)
    check_encoding(plan, scan, choices)
    return replace(plan, time=time_rule.complete(plan.time, scan, head)), scan
