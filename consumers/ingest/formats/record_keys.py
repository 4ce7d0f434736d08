"""Keys that are not plain text, as the text that names a stream or a sensor."""

from typing import Any

from ....errors import BadRowError
from .documents import loaded

_INTEGER_BYTES = (1, 2, 4, 8)


def integer_key(key: bytes) -> bytes:
    """As Kafka's ShortSerializer, IntegerSerializer and LongSerializer write it.

    >>> integer_key(b"\\0\\0\\0\\xc8")
    b'200'
    """
    if len(key) not in _INTEGER_BYTES:
        raise BadRowError(f"--key-format int needs a key of 1, 2, 4 or 8 bytes, and this one has {len(key):,}")
    return b"%d" % int.from_bytes(key, signed=True)


def connect_key(key: bytes) -> bytes | None:
    """As Kafka Connect's JsonConverter writes it, with its envelope or without.

    >>> connect_key(b'{"schema": {"type": "struct"}, "payload": {"site": "a", "id": 7}}')
    b'a/7'
    """
    document = loaded(key)
    if document is None and key.strip() != b"null":
        raise BadRowError(f"--key-format connect needs a key in JSON, and found {key[:60]!r}")
    is_wrapped = isinstance(document, dict) and document.keys() == {"schema", "payload"}
    return key_text(document["payload"] if is_wrapped else document)


def key_text(content: Any) -> bytes | None:
    """The text of a decoded key. A record's fields are joined by slashes, as --stream-from joins them."""
    if content is None or isinstance(content, bytes):
        return content
    if isinstance(content, dict):
        return b"/".join(filter(None, map(key_text, content.values())))
    if isinstance(content, str | int):
        return str(content).encode(errors="surrogatepass")
    raise BadRowError(f"a key must hold text or integers, and this one has {content!r:.60}; give --stream-from FIELD")
