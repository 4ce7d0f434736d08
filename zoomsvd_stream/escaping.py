"""Making users' text safe to show in a terminal, a log or a picture: escaped, and not too long."""

from collections.abc import Sequence


def printable(text: str) -> str:
    r"""Text with its control characters spelled out, so that it cannot move the cursor or forge a line.

    >>> print(printable("°C \x1b[2J\n"))
    °C \x1b[2J\n
    """
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def listed(names: Sequence[str], most: int = 8) -> str:
    """The first few names, and how many more there are. A single further name is shown, as it takes no more room.

    >>> listed(["a", "b", "c", "d"], most=2), listed(["a", "b", "c"], most=2)
    ('a, b and 2 more', 'a, b, c')
    """
    rest = len(names) - most
    return f"{', '.join(names[:most])} and {rest:,} more" if rest > 1 else ", ".join(names)
