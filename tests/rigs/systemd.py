"""Provide a stand-in for a Raspberry Pi: Debian, booted with systemd in a container."""

import shutil
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

from support import require, wait_until

from . import supplies
from .machine import Machine, children, own_cgroups, run

CLONE, WHEELS = "/home/pi/dqalms", "/home/pi/wheels"
_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"


class Pi:
    """The container. Its disk is an overlay, so `changes` holds exactly what was written."""

    def __init__(self, machine):
        self.machine, folder = machine, machine.folder
        self.system, self.changes, self._disk = supplies.debian(), folder / "changes", folder / "disk"
        supplies.clone(self.changes / CLONE[1:])
        shutil.copytree(supplies.wheels(), self.changes / WHEELS[1:])
        (self.changes / "etc").mkdir()
        (self.changes / "etc/hostname").write_text("pi\n")
        machine.run("mkdir", "work", "disk")
        layers = f"lowerdir={self.system},upperdir={self.changes},workdir={folder}/work"
        machine.run("mount", "-t", "overlay", "-o", layers, "overlay", self._disk)
        self._boot()

    def _boot(self):
        # systemd takes over the control group that it starts in.
        homes = [
            path / self.machine.cgroup for name, path in own_cgroups().items() if name in ("", "name=systemd")
        ]
        moves = "".join(f"mkdir -p {home}/boot && echo 0 >{home}/boot/cgroup.procs && " for home in homes)
        nspawn = (
            f"systemd-nspawn --directory={self._disk} --machine=pi --boot --register=no --keep-unit "
            "--link-journal=no --resolv-conf=off --timezone=off --console=pipe"
        )
        self._container = self.machine.start("boot", "bash", "-c", f"{moves}exec {nspawn}")
        self._init = wait_until(self._find_init, "systemd to start")
        wait_until(
            lambda: (
                self.run("systemctl", "is-system-running", check=False).stdout in ("running\n", "degraded\n")
            ),
            "the boot to end",
        )

    def _find_init(self):
        assert self._container.poll() is None, "systemd-nspawn has ended"
        for nspawn in children(self._container.pid):
            for child in children(nspawn):
                with suppress(OSError):  # one of nspawn's helpers, which has just ended
                    if Path(f"/proc/{child}/comm").read_text() == "systemd\n":
                        return child
        return None

    def run(self, *words, **options):
        enter = ("nsenter", f"--target={self._init}", "--all", "env", "-i", f"--chdir={CLONE}")
        return run(*enter, f"PATH={_PATH}", "HOME=/root", *words, **options)

    def write(self, path, text):
        self.run("tee", path, input=text)

    def unit(self, role, name):
        return self.run("systemctl", "show", "--value", "--property", name, f"dqalms-{role}").stdout.strip()

    def journal(self, boot=False):
        return self.run(
            "journalctl", "--output=cat", "--unit=dqalms-*", *["--boot"] * boot, check=False
        ).stdout

    def written(self):
        """Return each path that was created or changed, with its modification time."""
        listing = run("find", self.changes, "-printf", r"/%P\t%T@\n").stdout
        return dict(line.split("\t") for line in listing.splitlines())

    def reboot(self):
        self.run("systemctl", "poweroff", check=False)  # it may not live to say that it worked
        self._container.wait(120)
        self._boot()


@contextmanager
def pi():
    require("systemd-nspawn", "curl", root=True)
    with tempfile.TemporaryDirectory(prefix="dqalms-pi-") as name, Machine(Path(name)) as machine:
        yield Pi(machine)
