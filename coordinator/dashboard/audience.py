"""How the room reaches the page: an address that its phones can use, and that as a QR code."""

import io
import ipaddress
from collections.abc import Sequence

from dqalms.wire.sockets import Address, own_addresses

# A laptop has several addresses. Wi-Fi mostly has the first two kinds, Docker the third, and an idle
# cable the last. Any other comes in the middle.
RANKS = {"192.168.0.0/16": 0, "10.0.0.0/8": 1, "172.16.0.0/12": 3, "169.254.0.0/16": 4}


def audience_link(address: Address, names: Sequence[str]) -> str | None:
    """The view-only link for other machines; None if none can reach `address`."""
    if address.is_loopback:
        return None
    hosts = names or (sorted(own_addresses(), key=_rank) if address.host == "0.0.0.0" else [address.host])
    return f"http://{hosts[0]}:{address.port}/" if hosts else None


def qr_code(link: str) -> bytes:
    """As SVG, and dark on white in any theme, since not every phone reads the reverse."""
    import segno

    segno.make_qr(link).save(picture := io.BytesIO(), kind="svg", light="white", omitsize=True)
    return picture.getvalue()


def _rank(host: str) -> int:
    address = ipaddress.ip_address(host)
    return next((rank for network, rank in RANKS.items() if address in ipaddress.ip_network(network)), 2)
