"""Provide hosts for test processes: loopback, or network namespaces that are joined by a bridge."""

import ctypes
import itertools
import os
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

CLONE_NEWNET = 0x40000000
_serial = itertools.count()


class Loopback:
    def address(self, host):
        return "127.0.0.1"

    def prefix(self, host):
        return []

    def call(self, host, function):
        return function()

    def close(self):
        pass


class Hosts:
    """Network namespaces with no route to the outside. Each host is created when it is first named."""

    def __init__(self):
        self._stem = f"dq{os.getpid()}-{next(_serial)}"
        self._numbers = {}
        self._made = []
        self._switch = self._namespace("switch")
        _ip(f"-n {self._switch} link add br0 up type bridge mcast_snooping 0")

    def address(self, host):
        if host not in self._numbers:
            number = self._numbers[host] = len(self._numbers) + 1
            inside = self._namespace(number)
            _ip(f"-n {self._switch} link add p{number} up master br0 type veth peer eth0 netns {inside}")
            _ip(f"-n {inside} address add 198.18.0.{number}/24 dev eth0")
            _ip(f"-n {inside} link set eth0 up")
        return f"198.18.0.{self._numbers[host]}"

    def prefix(self, host):
        return ["nsenter", f"--net={self._path(host)}"]

    def call(self, host, function):
        """Call a function on a thread that is in the host's namespace."""

        def there():
            with self._path(host).open() as namespace:
                assert ctypes.CDLL(None).setns(namespace.fileno(), CLONE_NEWNET) == 0
            return function()

        with ThreadPoolExecutor(1) as thread:
            return thread.submit(there).result()

    def move(self, host, number):
        """Give a running host another address."""
        inside = self._path(host).name
        _ip(f"-n {inside} address flush dev eth0")
        _ip(f"-n {inside} address add 198.18.0.{number}/24 dev eth0")
        return f"198.18.0.{number}"

    def split_off(self, hosts):
        ports = "{" + ",".join(f'"p{self._numbers[host]}"' for host in hosts) + "}"
        self._filter(f"iifname {ports} oifname != {ports} drop; iifname != {ports} oifname {ports} drop;")

    def block(self, *pairs):
        """Stop the first host of each pair from opening connections to the second."""
        rule = "ip saddr {} ip daddr {} tcp flags syn / syn,ack drop;"
        self._filter(" ".join(rule.format(*map(self.address, pair)) for pair in pairs))

    def sever(self, *pairs):
        """Drop all packets between the hosts of each pair, even on open connections."""
        both_ways = [*pairs, *(pair[::-1] for pair in pairs)]
        self._filter(
            " ".join("ip saddr {} ip daddr {} drop;".format(*map(self.address, p)) for p in both_ways)
        )

    def behind_nat(self, host):
        """Create the host on a private network, behind a router of its own."""
        router = self._path(f"router of {host}").name
        self._numbers[host] = number = len(self._numbers) + 1
        inside = self._namespace(number)
        _ip(f"-n {router} link add lan up type veth peer eth0 netns {inside}")
        _ip(f"-n {router} address add 198.19.0.1/24 dev lan")
        _ip(f"-n {inside} address add 198.19.0.2/24 dev eth0")
        _ip(f"-n {inside} link set eth0 up")
        _ip(f"-n {inside} route add default via 198.19.0.1")
        self.call(f"router of {host}", lambda: Path("/proc/sys/net/ipv4/ip_forward").write_text("1"))
        chain = 'chain out { type nat hook postrouting priority 100; oifname "eth0" masquerade; }'
        _nft(router, f"table ip nat {{\n{chain}\n}}\n")

    def add_docker0(self, host):
        """Add an interface that no other host can reach, and return its address."""
        inside = self._path(host).name
        _ip(f"-n {inside} link add docker0 up type bridge")
        _ip(f"-n {inside} address add 172.17.0.1/16 dev docker0")
        return "172.17.0.1"

    def lose(self, percent):
        self._filter(f"meta protocol ip numgen random mod 100 < {percent} drop;")

    def heal(self):
        self._filter("")

    def close(self):
        for name in self._made:
            _ip(f"netns delete {name}")

    def _filter(self, rules):
        chain = f"chain forward {{ type filter hook forward priority 0; {rules} }}"
        _nft(self._switch, f"flush ruleset\ntable bridge faults {{\n{chain}\n}}\n")

    def _path(self, host):
        self.address(host)
        return Path(f"/run/netns/{self._stem}-{self._numbers[host]}")

    def _namespace(self, suffix):
        name = f"{self._stem}-{suffix}"
        _ip(f"netns add {name}")
        self._made.append(name)
        _ip(f"-n {name} link set lo up")
        return name


def _nft(namespace, script):
    subprocess.run(
        ["nsenter", f"--net=/run/netns/{namespace}", "nft", "-f", "-"], input=script, text=True, check=True
    )


def _ip(words):
    subprocess.run(["ip", *words.split()], check=True)
