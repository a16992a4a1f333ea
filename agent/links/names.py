"""Host names, looked up in the background.

libzmq would look them up on its one I/O thread, at each reconnect. One name that takes seconds to fail,
as that of a Pi that is off does, would then stall every link.
"""

import ipaddress
import socket
import threading


class Names:
    def __init__(self) -> None:
        self._numbers: dict[str, str] = {}
        self._searches: dict[str, threading.Thread] = {}

    def look_up(self, host: str) -> None:
        """Anew, since a restarted container has another address."""
        search = self._searches.get(host)
        if not _is_number(host) and (search is None or not search.is_alive()):
            # A thread for each name, so that a dead one does not keep the others waiting.
            self._searches[host] = threading.Thread(target=self._search, args=[host], daemon=True)
            self._searches[host].start()

    def number(self, host: str) -> str:
        """The latest answer; empty while there is none."""
        return self._numbers.get(host) or (host if _is_number(host) else "")

    def _search(self, host: str) -> None:
        try:
            self._numbers[host] = str(
                socket.getaddrinfo(host, None, socket.AF_INET, socket.SOCK_STREAM)[0][4][0]
            )
        except (OSError, UnicodeError):
            return  # an earlier address may well still hold


def _is_number(host: str) -> bool:
    try:
        ipaddress.IPv4Address(host)
    except ValueError:
        return False
    return True
