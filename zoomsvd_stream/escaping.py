"""Making users' text safe to show in a terminal, a log or a picture."""


def printable(text: str) -> str:
    r"""Text with its control characters spelled out, so that it cannot move the cursor or forge a line.

    >>> print(printable("°C \x1b[2J\n"))
    °C \x1b[2J\n
    """
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)
