"""The entry point of `dqalms`. It must import nothing that is slow to load."""

from dqalms.platform.interrupts import start


def main() -> None:
    start("dqalms", f"{__package__}.cli")
