"""What the deployment tests install from: a clone, wheels and Debian systems. Each is made once, for all.

Only these use the network, through pip and apt as the machine has them set up.
"""

import functools
import platform
import shutil
import sys
import tempfile
import tomllib
from pathlib import Path

from support import ROOT, require

from .machine import run

# pip takes each literally, and wheels carry whichever was current when they were built.
ARM_PLATFORMS = ["manylinux2014_aarch64", *(f"manylinux_2_{minor}_aarch64" for minor in range(24, 37))]


@functools.cache
def _store():
    """Return a temporary folder. pytest's own would keep these gigabytes after the run."""
    return tempfile.TemporaryDirectory(prefix="dqalms-supplies-")


def _place(name):
    """Return the path for a new subfolder, and remove what a failed attempt left there."""
    path = Path(_store().name, name)
    shutil.rmtree(path, ignore_errors=True)
    return path


def clone(folder):
    """Copy the files that a fresh clone would have if everything were committed."""
    require("git")
    listing = run("git", "-C", ROOT, "ls-files", "-z", "--cached", "--others", "--exclude-standard").stdout
    for name in listing.split("\0"):
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    return folder


@functools.cache
def wheels():
    """Download all the wheels that building and installing dqalms[ui,formats,fast] needs."""
    folder, project = _place("wheels"), tomllib.loads((ROOT / "pyproject.toml").read_text())
    needs = [
        *project["build-system"]["requires"],
        *project["project"]["dependencies"],
        *project["project"]["optional-dependencies"]["ui"],
        *project["project"]["optional-dependencies"]["formats"],
        *project["project"]["optional-dependencies"]["fast"],
    ]
    _pip("download", "--dest", folder, *needs)
    return folder


@functools.cache
def debian():
    """A system that can boot, and that stands in for both Raspberry Pi OS and the official Python image.

    PortAudio is not installed. Apt finds it in a repository on the system's own disk.
    """
    root = _place("debian")
    _bootstrap(
        root,
        "--variant=apt",
        "--include=python3-venv,systemd-sysv,dbus",
        "--dpkgopt=force-unsafe-io",
        '--customize-hook=mkdir -p "$1/srv/packages/partial"',
        '--customize-hook=APT_CONFIG="$MMDEBSTRAP_APT_CONFIG" apt-get install --yes --download-only'
        ' -o Dir::Cache::Archives="$1/srv/packages" libportaudio2',
    )
    repository = root / "srv/packages"
    entries = [
        f"{run('dpkg-deb', '--field', deb).stdout}Filename: ./{deb.name}\nSize: {deb.stat().st_size}\n"
        f"SHA256: {run('sha256sum', deb).stdout.split()[0]}\n"
        for deb in [deb.rename(deb.with_name(deb.name.replace("%", "_"))) for deb in repository.glob("*.deb")]
    ]
    (repository / "Packages").write_text("\n".join(entries))
    shutil.rmtree(root / "etc/apt/sources.list.d")
    (root / "etc/apt/sources.list").write_text("deb [trusted=yes] file:/srv/packages ./\n")
    return root


@functools.cache
def arm_debian():
    """Build a Debian for aarch64, with its emulator and with dqalms installed from wheels in /opt/site."""
    require("qemu-aarch64-static")
    root, built = _place("arm"), _place("built")
    _bootstrap(root, "--arch=arm64", "--variant=extract", "--include=python3,libstdc++6")
    shutil.copy(shutil.which("qemu-aarch64-static"), root / "usr/bin")
    offline = ("--no-index", "--find-links", wheels(), "--no-deps")
    run(sys.executable, "-m", "pip", "wheel", *offline, "--wheel-dir", built, clone(_place("clone")))
    platforms = [f"--platform={name}" for name in ARM_PLATFORMS]
    _pip("install", "--no-compile", "--target", root / "opt/site", *platforms, *built.glob("*.whl"))
    return root


def _pip(command, *words):
    """Run pip for Debian's Python, which need not be the one that runs the tests."""
    require("/usr/bin/python3")
    version = run("/usr/bin/python3", "--version").stdout.split()[1]
    pins = ("--constraint", ROOT / "constraints.txt", "--only-binary=:all:", "--python-version", version)
    run(sys.executable, "-m", "pip", command, "--quiet", *pins, *words)


def _bootstrap(root, *options):
    """Install this machine's release of Debian in a folder, from this machine's package sources."""
    lists = [Path("/etc/apt/sources.list.d/debian.sources"), Path("/etc/apt/sources.list")]
    release = platform.freedesktop_os_release() if sys.platform == "linux" else {}
    require("mmdebstrap", "unshare", *([] if release.get("ID") == "debian" else ["Debian"]), root=True)
    sources = next(path for path in lists if path.exists())
    # In a mount namespace, so that a failure leaves nothing mounted.
    run("unshare", "--mount", "mmdebstrap", *options, release["VERSION_CODENAME"], root, sources)
