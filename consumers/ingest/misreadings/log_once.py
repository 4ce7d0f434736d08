"""Warnings that are logged once in the life of the process, however many messages give cause."""

import logging

_MOST_LOGGED = 200

log = logging.getLogger("zoomsvd")
_logged: set[object] = set()


def warn_once(text: str, example: str | None) -> None:
    """If there is an example, log `text % example`, unless this text has been logged before."""
    if example is not None:
        warn_once_for(text, text, example)


def warn_once_for(identity: object, text: str, *arguments: object, is_minor: bool = False) -> None:
    """Log unless a warning had this identity before. Minor ones may be many, so they leave room for the rest."""
    if identity not in _logged and len(_logged) < (_MOST_LOGGED // 2 if is_minor else _MOST_LOGGED):
        _logged.add(identity)
        log.warning(text, *arguments)
