"""A small schema registry on loopback, which confluent-kafka's serializers register with and the ingester asks."""

import json
import threading
import uuid
from base64 import b64encode
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

from confluent_kafka.schema_registry import SchemaRegistryClient


class Registry:
    """A test brings about a fault by setting a field."""

    def __init__(self, tls=None):
        self.schemas, self.subjects = [], {}  # by id from 1; each subject's versions from 1
        self.asked = []  # the paths of the GET requests
        self.authorization = None  # the header that a GET must have
        self.answer = None  # a status and a body to give to every GET
        self.on_get = lambda: None
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.registry = self
        if tls is not None:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        # The path is new each time, because the ingester keeps a URL's schemas and a port may be used again.
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self._server.server_port}/{uuid.uuid4().hex}"
        threading.Thread(target=self._server.serve_forever, args=[0.01], daemon=True).start()

    def close(self):
        self._server.shutdown()
        self._server.server_close()

    def client(self):
        return SchemaRegistryClient({"url": self.url})

    def require_login(self, login):
        self.authorization = f"Basic {b64encode(login.encode()).decode()}"

    def register(self, subject, schema, schemaType="AVRO", references=(), **_):
        text = schema if isinstance(schema, str) else json.dumps(schema)
        entry = {"schema": text, "references": list(references or ())}
        entry |= {} if schemaType == "AVRO" else {"schemaType": schemaType}  # as Confluent's leaves it out
        if entry not in self.schemas:
            self.schemas.append(entry)
        number, versions = self.schemas.index(entry) + 1, self.subjects.setdefault(subject, [])
        if number not in versions:
            versions.append(number)
        guid = str(uuid.UUID(int=number << 64))
        return entry | {"id": number, "guid": guid, "subject": subject, "version": versions.index(number) + 1}

    def prefix(self, schema, kind="AVRO", references=()):
        """Registers a schema, and gives the bytes that its messages start with."""
        return b"\0" + self.register("direct", schema, kind, references)["id"].to_bytes(4)

    def get(self, parts, query):
        match parts:
            case ["schemas", "ids", number]:
                number = int(number)
            case ["schemas", "guids", guid]:
                number = uuid.UUID(guid).int >> 64
            case ["subjects", subject, "versions", version] if int(version) <= len(self.subjects.get(subject, ())):
                number = self.subjects[subject][int(version) - 1]
            case _:
                return 404, {"error_code": 40401 if parts[0] == "subjects" else 404}
        if not 1 <= number <= len(self.schemas):
            return 404, {"error_code": 40403, "message": "Schema not found"}
        entry = self.schemas[number - 1]
        if entry.get("schemaType") == "PROTOBUF" and query.get("format") != ["serialized"]:
            return 200, entry | {"schema": 'syntax = "proto3";'}
        return 200, entry


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        registry = self.server.registry
        registry.asked.append(self.path)
        registry.on_get()
        if registry.authorization not in (None, self.headers["Authorization"]):
            self._send(401, {"error_code": 401})
        else:
            self._send(*registry.answer or registry.get(self._parts(), parse_qs(urlsplit(self.path).query)))

    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self._send(200, self.server.registry.register(self._parts()[1], **request))

    def _parts(self):
        return [unquote(part) for part in urlsplit(self.path).path.split("/")[2:]]

    def _send(self, status, answer):
        body = answer if isinstance(answer, bytes) else json.dumps(answer).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass
