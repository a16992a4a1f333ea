"""Create and store key pairs and the join token."""

import base64
import binascii
import hashlib
import hmac
import os
import zlib
from dataclasses import dataclass, field
from pathlib import Path

import msgspec
import zmq
from zmq.utils import z85

from ..durable import replace_durably, sync
from ..errors import InputError
from ..platform.filesystem import is_readable_by_all
from ..textfile import read_text

KEY_FILE = "key.json"
_TOKEN_PREFIX = "dqalms1-"


@dataclass(frozen=True)
class KeyPair:
    """A CURVE public key and its secret key."""

    public: bytes
    secret: bytes = field(repr=False)

    @staticmethod
    def make() -> "KeyPair":
        return KeyPair(*map(z85.decode, zmq.curve_keypair()))


@dataclass(frozen=True)
class Token:
    """The join token, which holds the coordinator's public key and the secret that lets an agent join."""

    server_key: bytes
    secret: bytes = field(repr=False)

    @staticmethod
    def make(server_key: bytes) -> "Token":
        return Token(server_key, os.urandom(19))

    @property
    def fingerprint(self) -> str:
        """A public name for the network, from which the token cannot be derived."""
        return hashlib.sha256(b"dqalms network" + self.server_key + self.secret).hexdigest()[:20]

    def admits(self, secret: bytes) -> bool:
        return hmac.compare_digest(secret, self.secret)

    def text(self) -> str:
        body = self.server_key + self.secret
        return _TOKEN_PREFIX + base64.b32encode(body + zlib.crc32(body).to_bytes(4)).decode().lower()

    @staticmethod
    def parse(text: str, origin: object = "the text") -> "Token":
        text = "".join(text.split()).strip("\"'").lower()
        if not text.startswith(_TOKEN_PREFIX):
            raise InputError(f"{origin} holds no join token: copy the file that `dqalms serve` made")
        try:
            data = base64.b32decode(text.removeprefix(_TOKEN_PREFIX), casefold=True)
        except (binascii.Error, ValueError):
            data = b""
        if len(data) != 55 or zlib.crc32(data[:-4]).to_bytes(4) != data[-4:]:
            raise InputError(f"the token in {origin} is cut short or mistyped: copy it again")
        return Token(data[:32], data[32:-4])

    @staticmethod
    def read(path: Path) -> "Token":
        return Token.parse(read_text(path), path)


def exposure_warning(token_file: Path) -> str | None:
    if is_readable_by_all(token_file):
        return f"Anyone on this machine can read {token_file}: run chmod 600 on it."
    return None


class DamagedKey(InputError):
    """A key file exists, but does not hold a valid key."""


class _KeyFile(msgspec.Struct):
    format: int
    secret: bytes
    machine: str


def load_key(folder: Path, machine: str = "") -> KeyPair:
    """Return the key pair stored in this folder.

    Create it at the first start, and if `machine` has changed.
    """
    path = folder / KEY_FILE
    try:
        kept = msgspec.json.decode(path.read_bytes(), type=_KeyFile)
        if kept.machine == machine:
            return KeyPair(z85.decode(zmq.curve_public(z85.encode(kept.secret))), kept.secret)
    except FileNotFoundError:
        pass
    except OSError as error:
        raise InputError(f"cannot read {path} ({error.strerror}): choose another --state-dir") from None
    except (msgspec.MsgspecError, ValueError):
        raise DamagedKey(f"the key in {path} is damaged: delete the file to get a new one") from None
    keys = KeyPair.make()
    write_private(path, msgspec.json.encode(_KeyFile(1, keys.secret, machine)))
    return keys


def write_private(path: Path, data: bytes) -> None:
    """Write a file atomically, so that only its owner can read it at any time."""
    draft = path.with_name(f".{path.name}.{os.urandom(4).hex()}")
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(data)
            sync(file)
        replace_durably(draft, path)
    except OSError as error:
        raise InputError(f"cannot write {path} ({error.strerror}): choose a place that you own") from None


def ensure_token(path: Path, keys: KeyPair, state_dir: Path) -> Token:
    """Return the token in this file, creating it if it is absent."""
    if not path.exists() or (path.is_file() and path.stat().st_size == 0):
        write_private(path, Token.make(keys.public).text().encode() + b"\n")
    token = Token.read(path)
    if token.server_key != keys.public:
        raise InputError(
            f"{path} is the token of a coordinator whose key is not in {state_dir}: give that --state-dir, "
            "or delete the file to make a new token"
        )
    return token
