"""What every request passes first: the checks of its Host, Origin and token. Every response gets security headers."""

import hmac
import socket

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from ...errors import ZoomSVDError
from .access import TOKEN_VARIABLE, Access, is_loopback, split_host
from .responses import ForbiddenError, UnauthorizedError, error_response

# Plotly needs inline styles, and images that it makes itself.
_CONTENT_POLICY = (
    b"default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; "
    b"connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)
_HEADERS = [
    (b"content-security-policy", _CONTENT_POLICY),
    (b"x-content-type-options", b"nosniff"),
    (b"referrer-policy", b"same-origin"),
    (b"cross-origin-resource-policy", b"same-origin"),
]
# The page's files are checked again at each load, so that an upgrade shows. Data is never kept.
_PAGE_HEADERS = [*_HEADERS, (b"cache-control", b"no-cache")]
_DATA_HEADERS = [*_HEADERS, (b"cache-control", b"no-store")]
_DEFAULT_PORTS = {"http": 80, "https": 443}


class Guard:
    """ASGI middleware. The page's own files hold no data and need no token, so that the page can ask for one."""

    def __init__(self, app: ASGIApp, access: Access) -> None:
        self._app, self._token = app, access.token.encode()
        self._own_names = {access.host.lower(), socket.gethostname().lower()}
        self._allowed = set(map(split_host, access.allowed_hosts))

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        is_page = scope["path"] == "/" or scope["path"].startswith("/static/")

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message["headers"], *(_PAGE_HEADERS if is_page else _DATA_HEADERS)]
            await send(message)

        app, headers = self._app, dict(scope["headers"])
        try:
            self._check_site(headers, scope["server"][0], is_page)
            if self._token and not is_page:
                self._check_token(headers.get(b"authorization", b""))
        except ZoomSVDError as error:
            app = error_response(error)
        await app(scope, receive, send_with_headers)

    def _check_site(self, headers: dict[bytes, bytes], own_address: str, is_page: bool) -> None:
        """Stops other sites from using a visitor's browser: by pointing their name here, or by sending requests."""
        host = headers.get(b"host", b"").decode("latin-1")
        name, port = split_host(host) or ("", None)
        is_own = name and (name == own_address or name in self._own_names or is_loopback(name))
        if not (is_own or self._is_allowed(name, port, *_DEFAULT_PORTS.values())):
            raise ForbiddenError(f"this server does not answer to the host {host!r:.100}; name it with --allow-host")
        if b"origin" in headers:
            origin = headers[b"origin"].decode("latin-1")
            scheme, _, origin_host = origin.partition("://")
            place = split_host(origin_host) if scheme in _DEFAULT_PORTS else None
            if not (place and (place == (name, port) or self._is_allowed(*place, _DEFAULT_PORTS[scheme]))):
                raise ForbiddenError(f"pages from {origin!r:.100} may not ask this server; see --allow-host")
        elif not is_page and headers.get(b"sec-fetch-site") in (b"cross-site", b"same-site"):
            # A browser sends no Origin for an image or a link.
            raise ForbiddenError("pages from other sites may not ask this server")

    def _is_allowed(self, name: str, port: int | None, *default_ports: int) -> bool:
        """A name that was allowed without a port is allowed with any."""
        ports = [None, port] if port else [None, *default_ports]
        return any((name, each) in self._allowed for each in ports)

    def _check_token(self, authorization: bytes) -> None:
        scheme, _, token = authorization.partition(b" ")
        if scheme.lower() != b"bearer" or not hmac.compare_digest(token.strip(), self._token):
            raise UnauthorizedError(f"send this server's {TOKEN_VARIABLE} in the header Authorization: Bearer TOKEN")
