"""A client of Confluent's Schema Registry, on the standard library's HTTP. No message of it holds a secret."""

import os
import ssl
from base64 import b64encode
from http import HTTPStatus
from http.client import HTTPException
from typing import Any, NamedTuple
from urllib.error import HTTPError, URLError
from urllib.parse import quote, unquote, urlsplit
from urllib.request import Request, urlopen
from uuid import UUID

from ....errors import BadRequestError, BadRowError, NotReadyError, TooLargeError
from .documents import loaded

TIMEOUT_SECONDS = 5.0
MAX_SCHEMA_BYTES = 16 * 2**20  # of a schema with all that it refers to
MAX_REFERENCES = 500
_NOT_FOUND = (40401, 40402, 40403)  # the registry's own codes for a subject, a version and a schema
_VARIABLES = "ZOOMSVD_REGISTRY_"

SchemaId = int | UUID


class UnknownSchemaError(BadRowError):
    """The registry has no such schema."""


class NoSuchPageError(NotReadyError):
    """A 404 that does not say why. An old registry may mean the schema; a proxy means that the URL is wrong."""


class SchemaSource(NamedTuple):
    type: str  # AVRO, PROTOBUF or JSON
    text: str  # for Protobuf, a file descriptor in base64
    references: dict[str, str]  # the text of each schema that it needs, by the name under which it is referred to


def check_url(urls: str) -> None:
    """Refuse what is not one URL, or several with commas between. The message leaves them out, for their passwords."""
    for url in urls.split(","):
        try:
            parts = urlsplit(url.strip())
            is_url = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            is_url = False
        if not is_url or parts.query or parts.fragment or "@" in parts.path:
            raise BadRequestError(
                "the schema registry must be a URL such as https://registry:8081. In a password, write , / ? # as "
                f"%2C %2F %3F %23, or give it in {_VARIABLES}LOGIN"
            )


def has_login(urls: str | None) -> bool:
    return "@" in (urls or "")


class _RegistryAddress:
    """One of a registry's addresses."""

    def __init__(self, url: str) -> None:
        parts = urlsplit(url.strip())
        login, _, host = parts.netloc.rpartition("@")
        self._login = unquote(login)
        self.url = f"{parts.scheme}://{host}{parts.path.rstrip('/')}"
        self._tls: ssl.SSLContext | None = None

    def get(self, path: str) -> dict[str, Any]:
        request = Request(self.url + path, headers={"Accept": "application/vnd.schemaregistry.v1+json, */*"})
        if authorization := self._authorization():
            request.add_unredirected_header("Authorization", authorization)  # so that no other host gets it
        try:
            with urlopen(request, timeout=TIMEOUT_SECONDS, context=self._tls_context()) as response:
                body = response.read(MAX_SCHEMA_BYTES + 1)
                if response.length and len(body) <= MAX_SCHEMA_BYTES:
                    raise HTTPException
        except HTTPError as error:
            with error:
                raise self._refusal(error) from None
        except OSError as error:
            self._tls = None  # read the certificates again, in case they have been mended
            raise self._trouble(
                f"cannot be reached ({error.reason if isinstance(error, URLError) else error})"
            ) from None
        except (HTTPException, ValueError):  # whose text may quote a header
            raise self._trouble("does not answer in HTTP, or its URL or login is malformed") from None
        if len(body) > MAX_SCHEMA_BYTES:
            raise TooLargeError(f"it has more than the limit of {MAX_SCHEMA_BYTES:,} bytes")
        answer = _parsed(body)
        if not isinstance(answer.get("schema"), str):
            raise self._trouble("answers with something that is not a schema; check its URL")
        return answer

    def _authorization(self) -> str | None:
        if login := self._login or _setting("LOGIN"):
            return f"Basic {b64encode(os.fsencode(login)).decode()}"
        return f"Bearer {token}" if (token := _setting("TOKEN")) else None

    def _tls_context(self) -> ssl.SSLContext | None:
        if self._tls is None and self.url.startswith("https"):
            try:
                context = ssl.create_default_context(cafile=_setting("CA"))
                if certificate := _setting("CERT"):
                    context.load_cert_chain(certificate, _setting("KEY"), _setting("KEY_PASSWORD") or "")
            except OSError as error:
                raise self._trouble(
                    f"needs the files in {_VARIABLES}CA, _CERT and _KEY to be readable ({error})"
                ) from None
            self._tls = context
        return self._tls

    def _refusal(self, error: HTTPError) -> Exception:
        if error.code in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
            return self._trouble(f"refuses the login (HTTP {error.code}); set {_VARIABLES}LOGIN to USER:PASSWORD")
        if error.code != HTTPStatus.NOT_FOUND:
            return self._trouble(f"answers HTTP {error.code}")
        try:
            code = _parsed(error.read(2**16)).get("error_code")
        except (OSError, HTTPException):
            return self._trouble("broke off its answer")
        if code in _NOT_FOUND:
            return UnknownSchemaError(f"the registry at {self.url} does not have it")
        return NoSuchPageError(f"the schema registry at {self.url} answers HTTP 404; check its URL")

    def _trouble(self, cause: str) -> NotReadyError:
        return NotReadyError(f"the schema registry at {self.url} {cause}")


class RegistryClient:
    def __init__(self, urls: str) -> None:
        check_url(urls)
        self._addresses = [_RegistryAddress(url) for url in urls.split(",")]

    def fetch(self, schema_id: SchemaId) -> SchemaSource:
        """Raises UnknownSchemaError if the registry lacks the schema, and NotReadyError if it cannot say."""
        path = f"/schemas/{'guids' if isinstance(schema_id, UUID) else 'ids'}/{schema_id}"
        answer = self._get(path)
        kind = answer.get("schemaType") or "AVRO"
        if kind == "JSON":  # the messages describe themselves
            return SchemaSource(kind, "", {})
        # A registry may refuse this format for the other types, so it is asked for only once the type is known.
        options = "format=serialized&" if kind == "PROTOBUF" else ""
        if options:
            answer = self._get(f"{path}?format=serialized")
        return SchemaSource(str(kind), answer["schema"], self._references(answer, options))

    def _references(self, answer: dict[str, Any], options: str) -> dict[str, str]:
        texts: dict[str, str] = {}
        waiting, n_bytes = _listed(answer), len(answer["schema"])
        while waiting:
            name, subject, version = waiting.pop()
            if name in texts:
                continue
            if len(texts) >= MAX_REFERENCES or n_bytes > MAX_SCHEMA_BYTES:
                raise TooLargeError(f"it refers to over {MAX_REFERENCES} schemas or {MAX_SCHEMA_BYTES:,} bytes")
            try:
                found = self._get(f"/subjects/{quote(subject, safe='')}/versions/{version}?{options}deleted=true")
            except UnknownSchemaError as error:
                raise BadRowError(f"it refers to {subject!r:.200}, version {version}, and {error}") from None
            texts[name], n_bytes = found["schema"], n_bytes + len(found["schema"])
            waiting += _listed(found)
        return texts

    def _get(self, path: str) -> dict[str, Any]:
        """Ask each address in turn. The one that answers is asked first the next time."""
        addresses, troubles = self._addresses, []
        for place, address in enumerate(addresses):
            self._addresses = addresses[place:] + addresses[:place]
            try:
                return address.get(path)
            except NotReadyError as error:
                troubles.append(error)
        self._addresses = addresses
        raise troubles[0]


def _listed(answer: dict[str, Any]) -> list[tuple[str, str, int]]:
    try:
        return [
            (str(each["name"]), str(each["subject"]), int(each["version"])) for each in answer.get("references") or ()
        ]
    except (KeyError, TypeError, ValueError, OverflowError):
        raise BadRowError("its references are malformed") from None


def _parsed(body: bytes) -> dict[str, Any]:
    answer = loaded(body)
    return answer if isinstance(answer, dict) else {}


def _setting(name: str) -> str | None:
    return os.environ.get(_VARIABLES + name, "").strip() or None
