"""The HTTP routes. They run on threads of their own, so that `/healthz` can report a loop that hangs."""

import logging
import socket
import socketserver
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from typing import Any
from urllib.parse import parse_qsl, urlsplit

import orjson
from prometheus_client import generate_latest

from edge.links.network import family_of
from edge.machine import machine
from edge.state import LiveState
from edge.web import views
from edge.web.metrics import registry_for

log = logging.getLogger(__name__)

HUNG_AFTER = 15.0

_TEXT = "text/plain; charset=utf-8"
_FILES = {
    "/": ("index.html", "text/html; charset=utf-8"),
    "/page.js": ("page.js", "text/javascript; charset=utf-8"),
    "/page.css": ("page.css", "text/css; charset=utf-8"),
}
_HEADERS = {
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
    "Content-Security-Policy": "default-src 'self'; img-src data:; base-uri 'none'; form-action 'none'",
}

Response = tuple[HTTPStatus, str, bytes]


class _Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 32

    def __init__(self, host: str, port: int, live: LiveState, page: bool) -> None:
        if host == "::" and not socket.has_dualstack_ipv6():
            host = "0.0.0.0"
        self.address_family = family_of(host)
        self._live = live
        self._page = page
        self._registry = registry_for(live)
        super().__init__((host, port), _Handler)

    def server_bind(self) -> None:
        if self.server_address[0] == "::":  # it means every address, whichever family a cluster probes with
            self.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        super().server_bind()

    def handle_error(self, request: Any, client_address: Any) -> None:
        log.debug("an HTTP request failed: %r", sys.exception())

    def route(self, path: str, query: dict[str, str]) -> Response:
        live = self._live
        match path:
            case "/healthz":
                hung = machine().monotonic() - live.loop_seen > HUNG_AFTER
                return _verdict("the event loop hangs" if hung else live.stuck)
            case "/readyz":
                return _verdict(None if live.ready else "not polling")
            case "/metrics":
                return (
                    HTTPStatus.OK,
                    "text/plain; version=0.0.4; charset=utf-8",
                    generate_latest(self._registry),
                )
            case "/api/status" if self._page:
                return _json(views.overview(live))
            case "/api/tags" if self._page:
                offset = query.get("offset", "0")
                if not offset.isdecimal() or len(offset) > 9:
                    return HTTPStatus.BAD_REQUEST, _TEXT, b"offset must be a whole number\n"
                return _json(views.tags(live, query.get("q", ""), "bad" in query, int(offset)))
        if self._page and path in _FILES:
            name, kind = _FILES[path]
            return HTTPStatus.OK, kind, files("edge.web").joinpath("page", name).read_bytes()
        return HTTPStatus.NOT_FOUND, _TEXT, b"not found\n"


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 10

    def do_GET(self) -> None:
        url = urlsplit(self.path)
        status, kind, body = self.server.route(url.path, dict(parse_qsl(url.query)))
        self.send_response_only(status)
        for name, value in {"Content-Type": kind, "Content-Length": str(len(body)), **_HEADERS}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    do_HEAD = do_GET

    def log_message(self, format: str, *args: Any) -> None:
        """Probes come every few seconds, and would bury the log."""


def _verdict(fault: str | None) -> Response:
    return HTTPStatus.SERVICE_UNAVAILABLE if fault else HTTPStatus.OK, _TEXT, f"{fault or 'ok'}\n".encode()


def _json(content: object) -> Response:
    return HTTPStatus.OK, "application/json", orjson.dumps(content, default=list)


@contextmanager
def serving(host: str, port: int, live: LiveState, page: bool = True) -> Iterator[None]:
    with _Server(host, port, live, page) as server:
        threading.Thread(target=server.serve_forever, args=(0.25,), name="http", daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()
