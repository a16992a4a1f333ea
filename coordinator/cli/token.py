from pathlib import Path

import click

from dqalms.errors import InputError
from dqalms.host.filesystem import state_home
from dqalms.wire.keys import KeyPair, Token, exposure_warning, load_key, write_private

from .terminal import say, warn


@click.command(short_help="Make a coordinator's key and join token ahead of time.")
@click.option("--token-file", type=Path, required=True, metavar="FILE", help="Made if absent.")
@click.option(
    "--state-dir", type=Path, metavar="DIR", help="Keeps the key.  [default: in the user's state folder]"
)
def token(token_file: Path, state_dir: Path | None) -> int:
    """Make the key and the token as `dqalms serve` would, and end: for a store of secrets, such as Swarm's.

    Agents get the token. The key is for the coordinator alone.
    """
    state_dir = state_dir or state_home() / "coordinator"
    keep_token(token_file, load_key(state_dir), state_dir)
    say(f"The token is in {token_file}, and the coordinator's key in {state_dir / 'key.json'}.")
    return 0


def keep_token(path: Path, keys: KeyPair, state_dir: Path) -> Token:
    if not path.exists() or (path.is_file() and path.stat().st_size == 0):
        write_private(path, Token.make(keys.public).text().encode() + b"\n")
    token = Token.read(path)
    if token.server_key != keys.public:
        raise InputError(
            f"{path} is the token of a coordinator whose key is not in {state_dir}: give that --state-dir, "
            "or delete the file to make a new token"
        )
    warn(filter(None, [exposure_warning(path)]))
    return token
