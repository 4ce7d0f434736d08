"""How any result shows in Jupyter: as a table, with its warnings above it."""

from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from html import escape
from typing import Any

import numpy as np

from ..escaping import listed, printable

_MOST_ROWS, _MOST_COLUMNS, _MOST_NAMES = 30, 20, 8
# These classes keep a notebook from typesetting a name that has dollar signs as mathematics.
_FRAME = '<div class="tex2jax_ignore mathjax_ignore">{}</div>'
_WARNING = '<p style="border-left: 4px solid #e69f00; padding-left: 8px"><b>Warning ({}):</b> {}</p>'
# The fields that go under the table, in any result that has them.
_NOTES = {
    "n_rows": "rows",
    "first_time": "from",
    "last_time": "to",
    "reference_n_rows": "rows in the reference",
    "explained_variance_ratio_": "shares of the variance",
    "energy_ratio": "shares of the energy",
    "error_bound": "error bound",
    "left_out": "left out",
}


class Tabular:
    """The base of every result. Its table is `to_frame()`; without that, its entries or its own fields."""

    def _repr_html_(self) -> str:
        import pandas as pd

        if hasattr(self, "to_frame"):
            table = self.to_frame()
        else:
            table = pd.DataFrame([_plain_fields(entry) for entry in (self if isinstance(self, list) else [self])])
        warnings = "".join(
            _WARNING.format(escape(warning.code), escape(printable(warning.message)))
            for warning in getattr(self, "warnings", ())
        )
        body = table.to_html(max_rows=_MOST_ROWS, max_cols=_MOST_COLUMNS, border=0) if len(table) else "<p>None.</p>"
        notes = escape(printable("; ".join(self._notes())))
        return _FRAME.format(warnings + body + (f"<p><small>{notes}</small></p>" if notes else ""))

    def _notes(self) -> Iterator[str]:
        for name, label in _NOTES.items():
            value = getattr(self, name, None)
            if isinstance(value, np.ndarray):
                if label.startswith("shares"):  # any other array is a column of the table
                    yield f"{label}: {', '.join(f'{share:.1%}' for share in value[:_MOST_NAMES])}"
            elif isinstance(value, np.datetime64):
                yield f"{label}: {np.datetime_as_string(value, 's', 'UTC')}"
            elif isinstance(value, float):
                yield f"{label}: {value:.3g}"
            elif isinstance(value, int):
                yield f"{label}: {value:,}"
            elif value:
                yield f"{label}: {_names(value)}"


def _plain_fields(entry: Any) -> dict[str, Any]:
    if is_dataclass(entry):
        entry = {field.name: getattr(entry, field.name) for field in fields(entry)}
    elif hasattr(entry, "_asdict"):
        entry = entry._asdict()
    return {
        name: _names([getattr(each, "code", each) for each in value]) if isinstance(value, list) else value
        for name, value in entry.items()
    }


def _names(names: list[Any]) -> str:
    return listed(list(map(str, names)), _MOST_NAMES)
