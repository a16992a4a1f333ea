"""Control access to the dashboard with a secret, checks of Host and Origin, and a content security policy."""

import hmac
import ipaddress
import re
import secrets
from collections.abc import Collection
from pathlib import Path

from aiohttp import web

from dqalms.durable import rename_as_damaged
from dqalms.errors import InputError
from dqalms.textfile import read_text
from dqalms.wire.keys import write_private

SECURITY_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
    ),
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
    "Server": "dqalms",
}
# Nobody can register these domains, so no web site can point one of them at this machine.
PRIVATE_SUFFIXES = (".localhost", ".local", ".internal", ".home.arpa")


class RequestRefused(Exception):
    """A request to the dashboard was refused. The client gets the reason."""

    def __init__(self, status: int, reason: str) -> None:
        super().__init__(reason)
        self.status = status


def make_secret(path: Path | None = None) -> str:
    """Return a new secret or, given a path, the secret that is stored there, creating it if necessary."""
    if path is None:
        return secrets.token_urlsafe(18)
    if path.is_file() and not path.read_bytes().strip(b"\0"):  # a power cut can leave a file of zeros
        rename_as_damaged(path)
    if not path.exists():
        write_private(path, make_secret().encode() + b"\n")
    secret = read_text(path).strip()
    if not re.fullmatch(r"[A-Za-z0-9_-]{16,128}", secret):
        raise InputError(f"the dashboard's secret in {path} is damaged: delete the file to get a new one")
    return secret


class AccessControl:
    """Checks where a request to the dashboard comes from, and whether it may change the network."""

    def __init__(self, secret: str, names: Collection[str]) -> None:
        self._secret, self._names = secret, {name.lower() for name in names}

    def check_origin(self, request: web.Request) -> None:
        """Raise RequestRefused if the request names a foreign host or comes from another web site."""
        host = request.headers.get("Host", "").lower()
        name = re.sub(r":\d*\Z", "", host).strip("[]")
        if not self._is_allowed_host(name):
            raise RequestRefused(403, "this host name is not the dashboard's: add it with --dashboard-name")
        origin = request.headers.get("Origin")
        foreign = origin is not None and origin.lower() not in (f"http://{host}", f"https://{host}")
        # A link on another site may lead to the page, but not to the API.
        is_cross_site = (
            request.headers.get("Sec-Fetch-Site") in ("cross-site", "same-site") and request.path != "/"
        )
        if foreign or is_cross_site:
            raise RequestRefused(403, "another web site may not use this dashboard: open its own page")

    def has_secret(self, request: web.Request) -> bool:
        given = request.headers.get("Authorization", "").encode(errors="replace")
        return hmac.compare_digest(given, f"Bearer {self._secret}".encode())

    def _is_allowed_host(self, name: str) -> bool:
        """Return whether a host name is allowed.

        This stops DNS rebinding, which needs a name in the public DNS.
        """
        try:
            ipaddress.ip_address(name)
        except ValueError:
            return "." not in name or name.endswith(PRIVATE_SUFFIXES) or name in self._names
        return True
