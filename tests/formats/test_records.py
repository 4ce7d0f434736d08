"""Today's code writes the bytes that were saved for its format version."""

import json
from contextlib import closing

import pytest

from tests.formats.records_sample import FOLDER, write
from zoomsvd_stream.errors import CorruptStoreError
from zoomsvd_stream.factors.codecs import decode_block
from zoomsvd_stream.monitoring import baseline, watching
from zoomsvd_stream.storage import catalog, schema
from zoomsvd_stream.storage.database import Database

SAVED = json.loads((FOLDER / f"v{schema.FORMAT_VERSION}.records.json").read_text())


def is_rounded(key):
    """Baselines and watches hold results of linear algebra, whose last digits depend on the machine."""
    return key[:1] == b"S" and key[5:6] in (b"b", b"w")


def test_the_same_writes_give_the_same_bytes(tmp_path):
    written = write(tmp_path)
    assert written["svd_block"] == SAVED["svd_block"]
    assert written["mixed_block"] == SAVED["mixed_block"]
    assert written["records"].keys() == SAVED["records"].keys()
    for hex_key, saved in SAVED["records"].items():
        key, value = bytes.fromhex(hex_key), written["records"][hex_key]
        if key == b"format":  # ends in a random id
            assert (value[:8], len(value)) == (saved[:8], len(saved))
        elif is_rounded(key):
            assert len(value) == len(saved), key
        else:
            assert value == saved, key


def test_the_sample_has_every_kind_of_record():
    keys = [bytes.fromhex(key) for key in SAVED["records"]]
    of_streams = [key[5:] for key in keys if key.startswith(schema.STREAM_DATA)]
    assert {key[:1] for key in keys} == {bytes([letter]) for letter in b"fcNREwAOSBH"}
    assert {key[:1] for key in of_streams} == {bytes([letter]) for letter in b"aejbwhprgnuvxmkitfocdq"}
    assert {key[:2] for key in keys} >= {schema.BIRTH_LIST, schema.BIRTH_TABLE, schema.PROGRESS, schema.STREAMS_FED}
    on_tapes = [key[2:] for key in of_streams if key[:1] in (schema.SUMMARY_TAPE, schema.FACTOR_TAPE)]
    assert any(key[8:] == schema.FREED for key in on_tapes)
    assert any(schema.UINT64.unpack_from(key)[0] >= schema.OFF_TAPE for key in on_tapes)


def test_baselines_and_watches_are_written_back_byte_for_byte(tmp_path):
    saved = {bytes.fromhex(key): bytes.fromhex(value) for key, value in SAVED["records"].items()}
    rounded = {key: value for key, value in saved.items() if is_rounded(key)}
    assert len(rounded) == 4

    def rewrite(transaction):
        for key, value in saved.items():
            transaction.put(key, value)
        baselines = []
        for definition in list(catalog.definitions(transaction)):
            baselines += map(baseline.encode, baseline.load_all(transaction, definition))
            for watch in watching.watches(transaction, definition):
                transaction.delete_all(definition.prefix + schema.WATCH)
                watch.save(transaction, definition)
        assert sorted(baselines) == sorted(value for key, value in rounded.items() if key[5:6] == b"b")
        assert {key: bytes(value) for key, value in transaction.scan(b"")} == saved

    with closing(Database(tmp_path)) as database:
        database.write(rewrite)


@pytest.mark.parametrize("fields", [{"low": 1}, {"low": 1, "high": 2, "other": 3}, {"low": 1, "top": 2}])
def test_a_map_takes_only_its_own_fields(fields):
    with pytest.raises(TypeError, match="need the fields"):
        schema.Map("low high").pack(**fields)


def test_a_block_of_an_unknown_codec_is_refused():
    record = bytearray.fromhex(SAVED["svd_block"])
    assert decode_block(bytes(record)).times().tolist() == [5, 7, 11, 2**40]
    record[8:12] = (-99).to_bytes(4, "little", signed=True)
    with pytest.raises(CorruptStoreError, match="the codec -99"):
        decode_block(bytes(record))
