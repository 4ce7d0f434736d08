"""Notices: problems with a stream's messages, kept in its definition so that every answer can warn of them."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import islice

from .catalog import Definition, Notice

# Messages may bring new fields without end, and every commit reads the definition.
_MOST_NOTICES = 8
_MOST_FIELDS = 32
_FIELD_LENGTH = 200


def noted(definition: Definition, code: str, fields: Iterable[str], advice: str) -> Definition:
    """The definition with this notice, or the same object if it has nothing new to keep."""
    known = {(notice.code, notice.advice): notice.fields for notice in definition.notices}
    before = known.get((code, advice))
    if before is None and sum(notice.code == code for notice in definition.notices) >= _MOST_NOTICES:
        return definition
    added = (field[:_FIELD_LENGTH].encode(errors="replace").decode() for field in islice(fields, _MOST_FIELDS))
    known[code, advice] = tuple(dict.fromkeys([*(before or ()), *added]))[:_MOST_FIELDS]
    if known[code, advice] == before:
        return definition
    return replace(definition, notices=tuple(Notice(*key, names) for key, names in known.items()))
