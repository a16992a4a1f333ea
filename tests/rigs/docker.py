"""Run a Docker engine in namespaces of its own, so that it touches no real interface, firewall or engine."""

import json
import shutil
import tempfile
from contextlib import contextmanager
from pathlib import Path

from support import require, wait_until

from . import supplies
from .machine import Machine

BASE = "debian-python:stand-in"


class Engine:
    """A Docker engine. Its commands run in a fresh clone, which has a folder of wheels."""

    def __init__(self, machine):
        self.machine, self.clone = machine, machine.folder / "dqalms"
        self.start()
        plugin = machine.run("docker", "compose", "version", check=False).returncode == 0
        self.compose_command = ["docker", "compose"] if plugin else ["docker-compose"]
        require(self.compose_command[0])

    def start(self):
        machine = self.machine
        daemon = machine.start("dockerd", "dockerd", "--config-file", machine.folder / "daemon.json")
        wait_until(
            lambda: daemon.poll() is not None or not machine.run("docker", "version", check=False).returncode,
            "the engine",
        )
        self._daemon = daemon

    def restart(self):
        """Restart the engine cleanly, as an upgrade or a reboot does."""
        self.machine.run("sh", "-c", 'kill "$(cat /run/docker.pid)"')  # this machine's own /run
        self._daemon.wait(120)
        self.start()

    def docker(self, *words, **options):
        return self.machine.run("docker", *words, cwd=self.clone, **options)

    def compose(self, *words, **options):
        return self.machine.run(*self.compose_command, *words, cwd=self.clone, **options)

    def containers(self, label):
        """Return what `docker inspect` says of each running container with this label."""
        ids = self.docker("ps", "--quiet", "--filter", f"label={label}").stdout.split()
        return json.loads(self.docker("inspect", *ids, check=False).stdout) if ids else []

    def inspect(self, container):
        return json.loads(self.docker("inspect", container["Id"]).stdout)[0]

    def signal(self, container, name):
        """Signal the program in a container directly, since `docker kill` disables the restart policy."""
        init = self.inspect(container)["State"]["Pid"]
        self.machine.run("bash", "-c", f"kill -{name} $(</proc/{init}/task/{init}/children)")


@contextmanager
def engine():
    require("docker", "dockerd", "iptables", "curl", "tar", root=True)
    base = supplies.debian()
    # Not pytest's folder: a socket's path may have only about 100 characters.
    with tempfile.TemporaryDirectory(prefix="dqalms-docker-") as name, Machine(Path(name)) as machine:
        folder = machine.folder
        machine.env |= {
            "DOCKER_HOST": f"unix://{folder}/socket",
            "COMPOSE_HTTP_TIMEOUT": "300",
            "DQALMS_BASE": BASE,
            "DQALMS_OFFLINE": "1",
        }
        settings = {
            "hosts": [machine.env["DOCKER_HOST"]],
            "data-root": f"{folder}/data",
            "exec-opts": ["native.cgroupdriver=cgroupfs"],
            "cgroup-parent": machine.cgroup,
            "dns": ["127.0.0.1"],
        }
        if " 20." in machine.run("dockerd", "--version").stdout:  # it would write to /etc/docker
            settings["deprecated-key-path"] = f"{folder}/key.json"
        (folder / "daemon.json").write_text(json.dumps(settings))
        for path in ("/opt", "/var/lib/docker"):  # it writes there, whatever its data root
            machine.run("sh", "-c", f"[ ! -d {path} ] || mount -t tmpfs tmpfs {path}")
        started = Engine(machine)
        machine.run("bash", "-o", "pipefail", "-c", f'tar -C "$0" -c . | docker import - {BASE}', base)
        shutil.copytree(supplies.wheels(), supplies.clone(started.clone) / "wheels")
        yield started
