"""Parse the channel numbers that --x and --d give for a sound card or a raw stream."""

from dqalms.errors import InputError

_STEREO_CHANNELS = {"left": "1", "right": "2"}


def channel(choice: str | None, option: str) -> int:
    """Return the channel number, counted from 1, that an option names, or 0 if it was not given."""
    if choice is None:
        return 0
    number = _STEREO_CHANNELS.get(choice.strip().lower(), choice.strip())
    if not (number.isdecimal() and len(number) < 4 and int(number) > 0):
        raise InputError(f"{option} {choice} is not a channel; give its number, counted from 1")
    return int(number)


def channel_pair(x_choice: str | None, d_choice: str | None, extra_hint: str = "") -> tuple[int, int]:
    """Return two different channel numbers for x and d. `extra_hint` is appended to the error message."""
    x, d = channel(x_choice, "--x"), channel(d_choice, "--d")
    if x and x == d:
        raise InputError(f"--x and --d both choose channel {x}; choose two{extra_hint}")
    x = x or (2 if d == 1 else 1)
    return x, d or (1 if x == 2 else 2)
