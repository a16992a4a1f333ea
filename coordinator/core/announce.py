"""Announce the coordinator by mDNS, under the fingerprint of its token."""

import logging
import threading

from zeroconf import Error, IPVersion, ServiceInfo, Zeroconf

from dqalms.wire.sockets import MDNS_TYPE, Address, own_addresses

log = logging.getLogger(__name__)

RECHECK_INTERVAL = 5.0  # seconds; a Pi's network may come up late, and its address may change


class Announcer:
    """The coordinator's mDNS announcement, which lasts until it is closed."""

    def __init__(self, fingerprint: str, address: Address) -> None:
        self._fingerprint, self._address = fingerprint, address
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._keep_announcing, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        self._thread.join(2)

    def _keep_announcing(self) -> None:
        while not self._closing.is_set():
            hosts = self._hosts()
            try:
                self._announce(hosts)
            except (OSError, RuntimeError, Error) as error:
                log.warning("Cannot announce by mDNS (%s): give the agents --coordinator HOST:PORT.", error)
                self._await_change(hosts)

    def _announce(self, hosts: list[str]) -> None:
        if not hosts:
            self._await_change(hosts)
            return
        name, server = f"{self._fingerprint}.{MDNS_TYPE}", f"dqalms-{self._fingerprint}.local."
        with Zeroconf(interfaces=hosts, ip_version=IPVersion.V4Only) as zeroconf:
            info = ServiceInfo(MDNS_TYPE, name, self._address.port, parsed_addresses=hosts, server=server)
            # Conflicts are allowed, because this coordinator's earlier announcement may still be listed after
            # a crash.
            zeroconf.register_service(info, cooperating_responders=True)
            self._await_change(hosts)

    def _await_change(self, hosts: list[str]) -> None:
        while not self._closing.wait(RECHECK_INTERVAL) and self._hosts() == hosts:
            pass

    def _hosts(self) -> list[str]:
        return own_addresses() if self._address.host == "0.0.0.0" else [self._address.host]
