import re
from pathlib import Path

import pytest

from zoomsvd_stream.cli import zoomsvd

ROOT = Path(__file__).parents[1]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


def test_the_index_of_commands_has_those_that_exist():
    cells = re.findall(r"^\| (`zoomsvd .*?) \|", (ROOT / "docs/cli.md").read_text(), re.MULTILINE)
    assert set(re.findall(r"`(?:zoomsvd )?([a-z-]+)`", "".join(cells))) == set(zoomsvd.commands)
