"""Load or create an agent's key pair, and lock the folder that stores it."""

import hashlib
import itertools
import logging
import os
import socket
from pathlib import Path

from dqalms.durable import rename_as_damaged
from dqalms.errors import InputError
from dqalms.platform.filesystem import lock_file, state_home
from dqalms.wire.keys import KEY_FILE, DamagedKey, KeyPair, load_key

log = logging.getLogger(__name__)


def load_identity(name: str | None, state_dir: Path | None) -> tuple[str, KeyPair]:
    """Return the agent's name and key pair.

    The default name is the host's name and a few digits of the key, because Pis that were cloned from one SD
    card share a host name.
    """
    if state_dir is None:
        stem = "unnamed" if name is None else hashlib.sha256(name.encode()).hexdigest()[:16]
        candidates = (state_home() / "agents" / f"{stem}-{number}" for number in itertools.count(1))
        state_dir = next(folder for folder in candidates if _try_lock_folder(folder))
    elif not _try_lock_folder(state_dir):
        raise InputError(f"another agent is using {state_dir}: give each its own --state-dir")
    try:
        keys = load_key(state_dir, machine_id())
    except DamagedKey:  # no token contains an agent's key, so a new key works just as well
        log.warning(
            "This agent's key was damaged, and was renamed to %s; making a new one.",
            rename_as_damaged(state_dir / KEY_FILE),
        )
        keys = load_key(state_dir, machine_id())
    return name or f"{socket.gethostname().split('.')[0][:48]}-{keys.public.hex()[:4]}", keys


def machine_id() -> str:
    """Return a digest that identifies this machine.

    It changes when an SD card is cloned: the copy keeps /etc/machine-id, but not the board's serial number.
    """
    digest = hashlib.sha256(b"dqalms")
    for path in (Path("/etc/machine-id"), Path("/proc/device-tree/serial-number")):
        if os.access(path, os.R_OK):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def _try_lock_folder(folder: Path) -> bool:
    """Lock the folder until this process ends. Return False if another process holds the lock."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock_file(folder / "lock")
    except BlockingIOError:
        return False
    except OSError as error:
        raise InputError(f"cannot write to {folder} ({error.strerror}): choose another --state-dir") from None
    return True
