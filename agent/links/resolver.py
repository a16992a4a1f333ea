"""Resolve host names on background threads.

libzmq would resolve them on its single I/O thread at each reconnection. One name that takes seconds to fail,
such as that of a Pi that is switched off, would then stall every link.
"""

import ipaddress
import socket
import threading


class HostResolver:
    """A cache of host names and their IP addresses, whose lookups never block the caller."""

    def __init__(self) -> None:
        self._addresses: dict[str, str] = {}
        self._lookup_threads: dict[str, threading.Thread] = {}

    def look_up(self, host: str) -> None:
        """Start a new lookup of the host, since a restarted container has a new address."""
        search = self._lookup_threads.get(host)
        if not _is_ip_address(host) and (search is None or not search.is_alive()):
            # Each name has its own thread, so that a slow lookup does not delay the others.
            self._lookup_threads[host] = threading.Thread(target=self._search, args=[host], daemon=True)
            self._lookup_threads[host].start()

    def ip_address(self, host: str) -> str:
        """Return the host's latest known IP address, or "" if there is none yet."""
        return self._addresses.get(host) or (host if _is_ip_address(host) else "")

    def _search(self, host: str) -> None:
        try:
            self._addresses[host] = str(
                socket.getaddrinfo(host, None, socket.AF_INET, socket.SOCK_STREAM)[0][4][0]
            )
        except (OSError, UnicodeError):
            return  # an earlier address may still be valid


def _is_ip_address(host: str) -> bool:
    try:
        ipaddress.IPv4Address(host)
    except ValueError:
        return False
    return True
