"""Find the coordinator's address by mDNS.

An announcement is only a hint. The coordinator proves its identity with the key in the token.
"""

import threading

from zeroconf import IPVersion, Zeroconf

from dqalms.wire.sockets import MDNS_TYPE, Address


class CoordinatorFinder:
    """Searches for the coordinator on a background thread, so that the agent's rounds continue."""

    def __init__(self, fingerprint: str) -> None:
        self._service_name = f"{fingerprint}.{MDNS_TYPE}"
        self._found_addresses: list[Address] = []
        self._search_thread: threading.Thread | None = None

    def next_address(self) -> Address | None:
        """Return an address that has not been tried yet, or None.

        When none is left, start a new search, because an announcement can outlive its coordinator.
        """
        if self._found_addresses:
            return self._found_addresses.pop(0)
        if self._search_thread is None or not self._search_thread.is_alive():
            self._search_thread = threading.Thread(target=self._search_mdns, daemon=True)
            self._search_thread.start()
        return None

    def _search_mdns(self) -> None:
        try:
            with Zeroconf(ip_version=IPVersion.V4Only) as zeroconf:
                info = zeroconf.get_service_info(MDNS_TYPE, self._service_name, timeout=3000)
        except (OSError, RuntimeError):  # the network is not up yet
            threading.Event().wait(3)
            return
        if info is not None and info.port:
            self._found_addresses = [
                Address(host, info.port) for host in info.parsed_addresses(IPVersion.V4Only)[:16]
            ]
