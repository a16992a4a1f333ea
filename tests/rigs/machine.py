"""Simulate a machine with network, mount and process namespaces. Closing it ends all its processes."""

import contextlib
import json
import os
import subprocess
import uuid
from pathlib import Path

from support import require

# Proxy settings would send requests for the machine's own addresses elsewhere.
ENVIRONMENT = {"PATH": os.environ["PATH"], "LANG": "C.UTF-8", "OPENBLAS_NUM_THREADS": "1"}
# The first process reaps orphans, and ends with its standard input, even if the tests are killed.
_INIT = "mount -t tmpfs tmpfs /run && ip link set lo up && echo up && read -r _"


def run(*words, check=True, timeout=600, **options):
    """Run a command and return the finished process. If it fails, the assertion shows its output."""
    if "input" not in options:
        options.setdefault("stdin", subprocess.DEVNULL)
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, timeout=timeout, **options)
    assert not check or done.returncode == 0, f"{done.args}\n{done.stdout[-4000:]}\n{done.stderr[-4000:]}"
    return done


def children(pid):
    return [int(child) for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]


class Machine:
    """A machine with only loopback, until `cable` joins it to another. `folder` is its home."""

    def __init__(self, folder):
        require("unshare", "nsenter", "ip", root=True)
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.cgroup = folder, f"dqalms-test-{uuid.uuid4().hex[:8]}"
        self.env = ENVIRONMENT | {"HOME": str(folder)}
        words = ["unshare", "--net", "--mount", "--pid", "--fork", "--mount-proc", "bash", "-c", _INIT]
        self._processes = [subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE)]
        assert self._processes[0].stdout.readline() == b"up\n", "cannot make namespaces here"
        [self.pid] = children(self._processes[0].pid)

    def run(self, *words, cwd=None, env=None, **options):
        return run(*self._enter(cwd), *words, env=self.env | (env or {}), **options)

    def start(self, name, *words):
        with (self.folder / f"{name}.log").open("w") as log:
            words = [*self._enter(None), *map(str, words)]
            process = subprocess.Popen(words, env=self.env, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        self._processes.append(process)
        return process

    def fetch(self, url):
        """Return the JSON at this address, or None while nothing answers."""
        done = self.run("curl", "--silent", "--fail", "--max-time", 10, url, check=False)
        return None if done.returncode else json.loads(done.stdout)

    def cable(self, other, address, other_address):
        ends = ("eth0", "netns", self.pid, "type", "veth", "peer", "name", "eth0", "netns", other.pid)
        run("nsenter", f"--target={self.pid}", "--net", "ip", "link", "add", *ends)
        for machine, own in ((self, address), (other, other_address)):
            machine.run("ip", "address", "add", f"{own}/24", "dev", "eth0")
            machine.run("ip", "link", "set", "eth0", "up")

    def _enter(self, cwd):
        namespaces = ("nsenter", f"--target={self.pid}", "--net", "--mount", "--pid")
        return (*namespaces, "env", f"--chdir={cwd or self.folder}")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._processes[0].communicate(timeout=120)
        for process in self._processes:
            process.wait(60)
        # BuildKit puts its groups at the top of each hierarchy, and the others below ours.
        for cgroup in {*own_cgroups().values(), *Path("/sys/fs/cgroup").glob("*")}:
            for path, _, _ in os.walk(cgroup / self.cgroup, topdown=False):
                with contextlib.suppress(OSError):
                    Path(path).rmdir()
        for log in self.folder.glob("*.log"):  # pytest shows these if the test failed
            print(f"---- {log.name}\n{log.read_text(errors='replace')[-3000:]}")


def own_cgroups():
    """Return this process's folder in each cgroup hierarchy. That of version 2 has the empty name."""
    root, folders = Path("/sys/fs/cgroup"), {}
    for line in Path("/proc/self/cgroup").read_text().splitlines():
        _, name, path = line.split(":", 2)
        mount = root / (name.removeprefix("name=") or "unified")
        folders[name] = (mount if name or mount.exists() else root) / path.lstrip("/")
    return folders
