"""Stands between an agent and the real origin, to record requests and to inject faults."""

import http.client
import socket
import ssl
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from email.message import Message
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from harness.s3 import Endpoint


@dataclass
class Response:
    """A body that is shorter than its Content-Length ends in a closed connection."""

    status: int
    headers: dict[str, str] = field(default_factory=dict)
    pieces: Iterable[bytes] = ()

    @classmethod
    def error(cls, status: int, code: str, **headers: str) -> "Response":
        body = f"<Error><Code>{code}</Code></Error>".encode()
        return cls(status, {"content-length": str(len(body)), **headers}, [body])


@dataclass
class Exchange:
    method: str
    path: str
    headers: Message
    body: bytes
    origin: Endpoint
    sent_bytes: int = 0

    @property
    def is_whole(self) -> bool:
        return len(self.body) == int(self.headers.get("content-length", 0))

    def forward(self) -> Response:
        """The origin's own answer. The Host header stays as it was signed."""
        answer = self.origin.send(self.method, self.path, dict(self.headers), self.body)
        headers = {name.lower(): value for name, value in answer.headers.items() if name.lower() != "connection"}
        if headers.pop("transfer-encoding", None):
            headers["content-length"] = str(len(answer.body))
        return Response(answer.status, headers, [answer.body])

    def signed_anew(self, path: str | None = None) -> "Exchange":
        """The same request under the origin's own keys, for a rule that has checked other keys itself."""
        path = path or self.path
        kept = {
            name: value
            for name, value in self.headers.items()
            if name in ("range", "content-length") or name.startswith("if-")
        }
        headers = Message()
        for name, value in self.origin.sign(self.method, path, kept, self.body).items():
            headers[name] = value
        return replace(self, path=path, headers=headers)

    @property
    def access_key_id(self) -> str:
        return self.headers.get("authorization", "").partition("Credential=")[2].split("/")[0]


class Proxy(ThreadingHTTPServer):
    """`rule` answers each request; to return None is to close the connection without a word."""

    request_queue_size = 512

    def __init__(self, origin: Endpoint, tls: ssl.SSLContext | None = None, host: str = "127.0.0.1") -> None:
        super().__init__((host, 0), _Handler)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.origin = origin
        self.endpoint = replace(origin, url=f"{'https' if tls else 'http'}://{host}:{self.server_port}")
        self.exchanges: list[Exchange] = []
        self.rule: Callable[[Exchange], Response | None] = Exchange.forward
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def __exit__(self, *_: object) -> None:
        self.shutdown()
        self.server_close()

    def take(self) -> list[Exchange]:
        """The requests since the last call."""
        taken, self.exchanges = self.exchanges, []
        return taken

    def once(self, rule: Callable[[Exchange], Response | None]) -> None:
        """Applies `rule` to the next request only."""
        rules = iter([rule])
        self.rule = lambda exchange: next(rules, Exchange.forward)(exchange)


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    server: Proxy

    def log_message(self, format: str, *args: Any) -> None:
        pass

    def answer(self) -> None:
        self.connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.close_connection = True
        with suppress(OSError, http.client.HTTPException):
            body = self.rfile.read(int(self.headers.get("content-length", 0)))
            exchange = Exchange(self.command, self.path, self.headers, body, self.server.origin)
            self.server.exchanges.append(exchange)
            if not exchange.is_whole or not (response := self.server.rule(exchange)):
                return
            self.send_response_only(response.status)
            for name, value in response.headers.items():
                self.send_header(name, value)
            self.end_headers()
            for piece in response.pieces if self.command != "HEAD" else ():
                exchange.sent_bytes += len(piece)
                self.wfile.write(piece)
            is_complete = str(exchange.sent_bytes) == response.headers.get("content-length")
            self.close_connection = not (is_complete or self.command == "HEAD" or response.status in (204, 304))

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = do_CONNECT = answer
