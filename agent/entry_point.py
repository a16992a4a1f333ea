"""The entry point of `dqalms-agent`. It must import nothing that is slow to load."""

from dqalms.platform.interrupts import start


def main() -> None:
    start("dqalms-agent", f"{__package__}.cli")
