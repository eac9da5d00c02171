"""Read and write a network address as `HOST:PORT`."""

from typing import NamedTuple
from urllib.parse import urlsplit

LOOPBACK = ("localhost", "127.0.0.1", "::1")


class HostPort(NamedTuple):
    """A host's name or address, and a port on it."""

    host: str
    port: int  # 0: not given

    @classmethod
    def parse(cls, text: str) -> "HostPort | None":
        """Read `HOST`, `HOST:PORT` or `[IPV6]:PORT`. Return None for anything else."""
        try:
            parts = urlsplit(f"//{text.strip().removesuffix('/')}")
            host, port = parts.hostname or "", parts.port
            host.encode("idna")
        except ValueError:
            return None
        has_more = parts.path or parts.query or parts.fragment or "@" in parts.netloc or " " in host
        return cls(host, port or 0) if host and port != 0 and not has_more else None

    @property
    def identity(self) -> "HostPort":
        """What the spellings of one address have in common, as far as can be told without a name server."""
        return self._replace(host="localhost") if self.host in LOOPBACK else self

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{host}:{self.port}" if self.port else host
