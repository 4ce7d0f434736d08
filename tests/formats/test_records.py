"""Today's code writes the bytes that were saved for its format version."""

import json

from tests.formats.records_sample import FOLDER, write
from zoomsvd_stream.storage.database import FORMAT_VERSION

SAVED = json.loads((FOLDER / f"v{FORMAT_VERSION}.records.json").read_text())


def is_rounded(key):
    """Baselines and watches hold results of linear algebra, whose last digits depend on the machine."""
    return key[:1] == b"S" and key[5:6] in (b"b", b"w")


def test_the_same_writes_give_the_same_bytes(tmp_path):
    written = write(tmp_path)
    assert written["svd_block"] == SAVED["svd_block"]
    assert written["records"].keys() == SAVED["records"].keys()
    for hex_key, saved in SAVED["records"].items():
        key, value = bytes.fromhex(hex_key), written["records"][hex_key]
        if key == b"format":  # ends in a random id
            assert (value[:8], len(value)) == (saved[:8], len(saved))
        elif is_rounded(key):
            assert len(value) == len(saved), key
        else:
            assert value == saved, key
