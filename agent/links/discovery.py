"""Finding the coordinator by mDNS. What is heard is only a hint: the token's key is the proof."""

import threading

from zeroconf import IPVersion, Zeroconf

from dqalms.wire.sockets import MDNS_TYPE, Address


class Finder:
    """Looks in the background, so that the rounds go on."""

    def __init__(self, fingerprint: str) -> None:
        self._name = f"{fingerprint}.{MDNS_TYPE}"
        self._found: list[Address] = []
        self._search: threading.Thread | None = None

    def next_address(self) -> Address | None:
        """One not yet tried. When none is left it looks again, since a dead announcer stays listed."""
        if self._found:
            return self._found.pop(0)
        if self._search is None or not self._search.is_alive():
            self._search = threading.Thread(target=self._look, daemon=True)
            self._search.start()
        return None

    def _look(self) -> None:
        try:
            with Zeroconf(ip_version=IPVersion.V4Only) as zeroconf:
                info = zeroconf.get_service_info(MDNS_TYPE, self._name, timeout=3000)
        except (OSError, RuntimeError):  # no network yet
            threading.Event().wait(3)
            return
        if info is not None and info.port:
            self._found = [Address(host, info.port) for host in info.parsed_addresses(IPVersion.V4Only)[:16]]
