"""Define `dqalms token`, which creates the coordinator's key and join token."""

from pathlib import Path

import click

from dqalms.command_line.help import CommandWithTopics
from dqalms.platform.filesystem import state_home
from dqalms.wire.keys import ensure_token, exposure_warning, load_key

from ..console import print_line, print_warning


@click.command(
    cls=CommandWithTopics,
    short_help="Make a coordinator's key and join token ahead of time.",
    example="dqalms token --token-file join.token",
)
@click.option(
    "--token-file",
    type=Path,
    required=True,
    metavar="FILE",
    help="The file for the token. It is created if it is missing.",
)
@click.option(
    "--state-dir",
    type=Path,
    metavar="DIR",
    help="The folder for the coordinator's key.  [default: in the user's state folder]",
)
def token(token_file: Path, state_dir: Path | None) -> int:
    """Create the coordinator's key and the join token as `dqalms serve` would, without starting a run.

    Use this to fill a store of secrets, such as that of Docker Swarm. Agents get the token. The key is for
    the coordinator alone.
    """
    state_dir = state_dir or state_home() / "coordinator"
    ensure_token(token_file, load_key(state_dir), state_dir)
    if exposure := exposure_warning(token_file):
        print_warning(exposure)
    print_line(f"The token is in {token_file}, and the coordinator's key in {state_dir / 'key.json'}.")
    return 0
