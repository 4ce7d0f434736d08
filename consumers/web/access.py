"""Where the server listens, and who may ask it. `serve` checks these before it starts anything."""

import socket
from dataclasses import dataclass, field
from importlib.util import find_spec
from ipaddress import ip_address
from urllib.parse import urlsplit

from ...errors import BadRequestError

TOKEN_VARIABLE = "ZOOMSVD_WEB_TOKEN"
_LIBRARIES = ("starlette", "uvicorn", "plotly", "re2")


@dataclass(frozen=True)
class Access:
    """Raises BadRequestError for settings that are not safe, or if the extra `web` is not installed."""

    host: str = "127.0.0.1"
    port: int = 8050
    token: str = field(default="", repr=False)
    allowed_hosts: tuple[str, ...] = ()  # each a name, or a name and a port
    read_only: bool = False

    def __post_init__(self) -> None:
        if not all(map(find_spec, _LIBRARIES)):
            raise BadRequestError('the web server needs the extra web: pip install ".[web]" in the clone')
        if not all("!" <= character <= "~" for character in self.token):
            raise BadRequestError(
                f"{TOKEN_VARIABLE} may hold only ASCII letters, digits and punctuation, and no spaces"
            )
        if not (self.token or is_loopback(self.host)):
            raise BadRequestError(
                f"other machines can reach {self.host!r:.60}, so set {TOKEN_VARIABLE} to a long random text, "
                "or listen on 127.0.0.1"
            )
        for allowed in self.allowed_hosts:
            if split_host(allowed) is None or "*" in allowed:
                raise BadRequestError(f"--allow-host takes a name such as plant.example.com, not {allowed!r:.60}")

    def listen(self) -> socket.socket:
        """The server's socket. The port 0 stands for any that is free."""
        try:
            family = socket.AF_INET6 if ":" in self.host else socket.AF_INET
            listener = socket.create_server((self.host, self.port), family=family, backlog=512)
        except (OSError, TypeError) as error:
            cause = getattr(error, "strerror", None) or error
            raise BadRequestError(f"cannot serve the page on {self.host}, port {self.port}: {cause}") from None
        # Connections inherit this. Without it, a reply's body waits 40 ms behind its headers.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return listener

    def address(self, port: int) -> str:
        """What to open in a browser on this machine."""
        host = {"": "127.0.0.1", "0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host)
        return f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"


def is_loopback(name: str) -> bool:
    try:
        return name.lower() == "localhost" or ip_address(name).is_loopback
    except ValueError:
        return False


def split_host(text: str) -> tuple[str, int | None] | None:
    """The name and the port in a Host header; None if the text is anything more or less than those.

    >>> split_host("Plant.example:8443"), split_host("[::1]"), split_host("me@plant"), split_host("plant/x")
    (('plant.example', 8443), ('::1', None), None, None)
    """
    try:
        parts = urlsplit(f"//{text}")
        return (parts.hostname, parts.port) if parts.hostname and parts.netloc == text and "@" not in text else None
    except ValueError:
        return None
