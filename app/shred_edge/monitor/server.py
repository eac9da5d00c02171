"""The monitor's HTTP server. Nothing that a browser sends changes anything.

Besides the page's files, it serves JSON from a `RunStore`:

    /runs               the list of runs
    /runs/N             the `about` message of run N
    /runs/N/AFTER       its `ticks` messages, past the first AFTER
"""

import ipaddress
import socket
import socketserver
import sys
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from typing import Any

from shred_common.errors import InputError
from shred_edge.monitor.store import RunStore
from shred_runtime.telemetry.messages import encode

DEFAULT_PORT = 8750
JSON = "application/json"
CONTENT_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class Server(socketserver.ThreadingTCPServer):
    """Serves the page and a store's runs. Building one binds the port.

    With no `port`, it takes `DEFAULT_PORT`, or else any that is free.

    Attributes:
        url: The page's address.
        private: Only this machine can reach it.

    Raises:
        InputError: The address or the port cannot be bound.
    """

    daemon_threads = True
    allow_reuse_address = sys.platform != "win32"  # there it would take a port that is in use

    def __init__(self, runs: RunStore, host: str, port: int | None) -> None:
        self.runs = runs
        self.files = {
            f"/{file.name}": file.read_bytes() for file in files(__package__).joinpath("page").iterdir()
        }
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            try:
                super().__init__((host, DEFAULT_PORT if port is None else port), _Handler)
            except OSError:
                if port is not None:
                    raise
                super().__init__((host, 0), _Handler)
        except (OSError, OverflowError, TypeError) as error:
            raise InputError(
                f"cannot serve on {host}, port {port or DEFAULT_PORT} ({getattr(error, 'strerror', error)}). "
                "Choose another --port, or an address of this machine as --host."
            ) from error
        address = ipaddress.ip_address(self.socket.getsockname()[0])
        self.private = address.is_loopback
        shown = f"[{host}]" if ":" in host else host
        if address.is_unspecified:
            shown = socket.gethostname()
        self.url = f"http://{shown}:{self.server_address[1]}/"
        self.host_names = {"localhost", host.lower()}

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exc_info()[1], OSError):  # as when a browser goes away
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: Server
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    timeout = 30

    def do_GET(self) -> None:
        if self.server.private and not self._is_addressed_to_us():
            return self.send_error(HTTPStatus.FORBIDDEN, "Use the address that shred-edge monitor printed")
        body, content_type = self._resource(self.path.partition("?")[0])
        if body is None:
            return self.send_error(HTTPStatus.NOT_FOUND)
        self.send_response(HTTPStatus.OK)
        content = {"Content-Type": f"{content_type}; charset=utf-8", "Content-Length": str(len(body))}
        for name, value in {**content, **HEADERS}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)
        return None

    def log_message(self, format: str, *args: Any) -> None:
        """Log nothing, since the page asks several times a second."""

    def _resource(self, path: str) -> tuple[bytes | None, str]:
        """The body, or None if there is none at this path, and its content type."""
        runs = self.server.runs
        match path.split("/")[1:]:
            case ["runs"]:
                return encode(runs.overview()), JSON
            case ["runs", number] if _is_count(number):
                return runs.about(int(number)), JSON
            case ["runs", number, after] if _is_count(number) and _is_count(after):
                return runs.messages(int(number), int(after)), JSON
        path = "/index.html" if path == "/" else path
        return self.server.files.get(path), CONTENT_TYPES.get(path.rpartition(".")[2], "text/plain")

    def _is_addressed_to_us(self) -> bool:
        """Check the Host header against DNS rebinding: another site pointing its own name at 127.0.0.1."""
        host = self.headers.get("Host", "").lower()
        name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
        try:
            return name in self.server.host_names or ipaddress.ip_address(name).is_loopback
        except ValueError:
            return False


def _is_count(text: str) -> bool:
    return text.isdecimal() and len(text) < 18
