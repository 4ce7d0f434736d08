"""Escape codes in users' names must never reach a terminal, which would obey them."""

import pytest

from tests.cli.running import on_terminal, write_csv

# Sets the window's title, then clears the screen. click strips neither from its output by itself.
NAME = "p\x1b]0;title\x07\x9b2J"
SPELLED = r"p\x1b]0;title\x07\x9b2J"
STORE = ("--store", "plant.zsvd")


@pytest.fixture
def plant(zoomsvd, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    frame = write_csv("rows.csv", names=(NAME, "flow", "temp"))
    frame.iloc[:100].add([50, 0, 0]).to_csv("fault.csv")
    assert zoomsvd("import", "rows.csv", "--stream", NAME, *STORE).status == 0
    assert zoomsvd("baseline", "fit", NAME, NAME, *STORE).status == 0


def test_every_command_spells_out_control_characters(zoomsvd, plant):
    lines = [
        *("streams", "pca N", "svd N", "describe N", "timeline N", "pool N", "similar N --end 2026-03-01T00:05"),
        *("baseline show N N", "baseline list N", "baseline watch N N", "baseline fit N N", "check N N"),
        *("score N N fault.csv", "import fault.csv --stream N --dry-run", "export N -o out.csv", "backup N"),
        *("pca N --json", "streams --json", "baseline list N --json", "pca p", "pca N --sensor p", "import N"),
        *("prune --before now --dry-run", "prune --before now", "baseline drop N N", "drop --match * --dry-run"),
        "drop N --yes",
    ]
    for line in lines:
        words = [NAME if word == "N" else word for word in line.split()]
        _, out, err = zoomsvd(*words, *STORE, *(["--stream", "s"] if line == "import N" else []))
        assert (out + err).replace("\n", "").isprintable(), line
        assert "]0;title" in out + err, line


@pytest.mark.parametrize("flags", [(), ("--what", "factors"), ("-o", "/dev/stdout", "--force")])
def test_export_spells_them_out_on_a_terminal(plant, flags):
    status, shown, _ = on_terminal("export", NAME, "--end", "2026-03-01T00:00:09", *STORE, *flags)
    assert (status, f'"{SPELLED}"' in shown, shown.replace("\n", "").isprintable()) == (0, True, True)


def test_export_keeps_names_as_they_are_for_a_program_and_shows_no_binary(plant, tmp_path):
    with (tmp_path / "out.csv").open("wb") as file:
        assert on_terminal("export", NAME, *STORE, stdout=file).status == 0
    assert (tmp_path / "out.csv").read_text().startswith(f'time,"{NAME}",flow,temp\n')
    status, shown, _ = on_terminal("export", NAME, *STORE, "--format", "npz", "-o", "/dev/stdout", "--force")
    assert (status, shown.startswith("error: A terminal cannot show npz")) == (2, True)
