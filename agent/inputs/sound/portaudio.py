"""All use of PortAudio, as a script that runs in a process of its own.

With a sound server frozen, PortAudio hangs in opening, closing and even at exit, and no thread
can be made to give up. A process can be killed, and its successor sees a fresh list of devices.
Its callback also never waits for the agent's interpreter lock. To stay small, it imports nothing
of this project.

It takes one JSON request as its argument, writes messages to standard output, and ends when
standard input closes. A message is a HEADER and then either JSON or a block of float32 frames:
the inputs, interleaved, followed by what the probe played meanwhile.
"""

import contextlib
import json
import os
import queue
import re
import struct
import sys
import threading
import time
from collections.abc import Callable
from typing import Any

# Kind, bytes that follow, the first frame's number, the time of the callback, whether it saw a glitch.
HEADER = struct.Struct("<cIqd?")
JSON, FRAMES = b"j", b"f"

USUAL_RATES = (8000, 11025, 16000, 22050, 32000, 44100, 48000, 88200, 96000, 192000)
CLOSING_DEADLINE = 0.5  # seconds
_LATENCY = 0.1  # seconds; nobody listens to this stream, so safety comes before speed
_QUEUED_SECONDS = 2.0
_PROBE_FRAMES = 2**20

_streams: list[Any] = []
_closing = threading.Lock()


class CardRefusal(Exception):
    def __init__(self, message: str, missing: bool = False) -> None:
        super().__init__(message)
        self.missing = missing


def find_device(devices: list[dict[str, Any]], wanted: str, exact: bool = False) -> dict[str, Any]:
    """The input with this name, or else with these words in its name, or this number in the list."""
    inputs = [device for device in devices if device["max_input_channels"]]
    words = re.compile(rf"(?<!\w){re.escape(wanted.strip())}(?!\d)", re.IGNORECASE)
    tests: list[Callable[[dict[str, Any]], object]] = [
        lambda device: device["name"] == wanted,
        lambda device: _lasting_name(device["name"]) == _lasting_name(wanted),
    ]
    if not exact and wanted.isdecimal():
        tests.append(lambda device: str(device["index"]) == wanted)
    elif not exact:
        tests.append(lambda device: words.search(device["name"]))
    for test in tests:
        found = [device for device in inputs if test(device)]
        names = dict.fromkeys(repr(device["name"]) for device in found)
        if len(names) > 1:
            raise CardRefusal(f"--device {wanted!r} matches {' and '.join(names)}; give one name in full")
        if found:
            return found[0]
    others = ", ".join(repr(device["name"]) for device in inputs[:8])
    raise CardRefusal(
        f"no sound card {wanted!r} is there and free to record; "
        + (f"plug it in, or choose from {others}" if others else "plug one in (no other was found either)"),
        missing=True,
    )


def _lasting_name(name: str) -> str:
    """ALSA ends a name with "(hw:2,0)", and the card's number there changes when it is plugged in again."""
    return re.sub(r"\(hw:\d+,", "(hw:,", name)


def _prepare(sd: Any, request: dict[str, Any]) -> tuple[dict[str, Any], float]:
    """The device and the sample rate, once it is clear that the card can do what is asked."""
    device = find_device(list(sd.query_devices()), request["device"], request.get("exact", False))
    name, inputs, outputs = device["name"], device["max_input_channels"], device["max_output_channels"]
    if request["inputs"] > inputs:
        if inputs == 1:
            raise CardRefusal(
                f"{name!r} is mono, so it has no channel {request['inputs']}; "
                "use --wiring probe or --wiring microphone, on channel 1"
            )
        raise CardRefusal(f"{name!r} has no input {request['inputs']}; choose channels from 1 to {inputs}")
    if request["outputs"] > outputs:
        mend = (
            f"choose --x from 1 to {outputs}"
            if outputs
            else "choose a card that also plays, such as 'default'"
        )
        raise CardRefusal(f"{name!r} has no output {request['outputs']} for the probe; {mend}")

    def takes(rate: float) -> bool:
        try:
            sd.check_input_settings(device["index"], request["inputs"], "float32", samplerate=rate)
            if request["outputs"]:
                sd.check_output_settings(device["index"], request["outputs"], "float32", samplerate=rate)
        except sd.PortAudioError:
            return False
        return True

    rate = request["rate"] or device["default_samplerate"]
    if takes(rate):
        return device, rate
    rates = [usual for usual in sorted({*USUAL_RATES, round(device["default_samplerate"])}) if takes(usual)]
    if not rates:
        raise CardRefusal(
            f"{name!r} cannot be opened; plug it in, or close any program that is using it", missing=True
        )
    raise CardRefusal(
        f"{name!r} does not take {rate:g} Hz; set --sample-rate to one of {', '.join(map(str, rates))}"
    )


def _make_probe(level: float, block: int) -> Any:
    """Blocks of noise, one to a row."""
    import numpy as np

    # Unseeded, since probes that can hear each other must be independent.
    noise = np.random.default_rng().standard_normal((_PROBE_FRAMES // block, block), np.float32)
    noise *= 10 ** (level / 20)
    return noise.clip(-1, 1, out=noise)


def _capture(sd: Any, request: dict[str, Any]) -> None:
    device, rate = _prepare(sd, request)
    block = 1 << int(rate / 50).bit_length()
    outputs = request["outputs"]
    probe = _make_probe(request["level"], block) if outputs else []
    blocks: queue.Queue[tuple[int, float, bool, bytes]] = queue.Queue(int(_QUEUED_SECONDS * rate / block))
    position = 0

    def record(captured: Any, frames: int, _time: Any, status: Any, played: bytes = b"") -> None:
        nonlocal position
        if blocks.full():  # one long gap harms less than many short ones; the position tells the agent
            with contextlib.suppress(queue.Empty):
                while True:
                    blocks.get_nowait()
        blocks.put_nowait((position, time.monotonic(), bool(status), bytes(captured) + played))
        position += frames

    def play_and_record(captured: Any, out: Any, frames: int, _time: Any, status: Any) -> None:
        played = probe[position // block % len(probe)]
        out[:] = bytes(len(out))
        memoryview(out).cast("f")[outputs - 1 :: outputs] = played.data
        record(captured, frames, _time, status, played.tobytes())

    settings = {"samplerate": rate, "blocksize": block, "device": device["index"], "latency": _LATENCY}
    if outputs:
        channels = request["inputs"], outputs
        stream = sd.RawStream(**settings, channels=channels, dtype="float32", callback=play_and_record)
    else:
        stream = sd.RawInputStream(**settings, channels=request["inputs"], dtype="float32", callback=record)
    _streams.append(stream)
    stream.start()
    _reply({"name": device["name"], "rate": rate})
    while True:
        first, moment, glitch, data = blocks.get()
        _write(HEADER.pack(FRAMES, len(data), first, moment, glitch) + data)


def _serve(request: dict[str, Any]) -> None:
    try:
        import sounddevice as sd
    except OSError:
        raise CardRefusal("PortAudio is not installed; on Debian: sudo apt install libportaudio2") from None
    if request["do"] == "list":
        systems = [system["name"] for system in sd.query_hostapis()]
        _reply(
            {"devices": [{**device, "system": systems[device["hostapi"]]} for device in sd.query_devices()]}
        )
    elif request["do"] == "inspect":
        device, rate = _prepare(sd, request)
        _reply({"name": device["name"], "rate": rate})
    else:
        _capture(sd, request)


def _reply(content: dict[str, Any]) -> None:
    data = json.dumps(content).encode()
    _write(HEADER.pack(JSON, len(data), 0, 0.0, False) + data)


def _write(data: bytes) -> None:
    sys.stdout.buffer.write(data)
    sys.stdout.buffer.flush()


def _end_with_parent() -> None:
    os.read(0, 1)
    _end()


def _end() -> None:
    """Take leave of the sound server, since JACK stalls on a client that just vanishes. That may hang."""
    threading.Timer(CLOSING_DEADLINE, os._exit, [0]).start()
    with _closing:
        try:
            for stream in _streams:
                stream.close()
            sys.modules["sounddevice"]._terminate()
        finally:
            os._exit(0)


def main() -> None:
    threading.Thread(target=_end_with_parent, daemon=True).start()
    try:
        _serve(json.loads(sys.argv[1]))
    except CardRefusal as refusal:
        _reply({"error": str(refusal), "missing": refusal.missing})
    except Exception as error:  # the import itself can raise PortAudioError, so it cannot be named here
        cause = str(error).partition("\n")[0]
        _reply({"error": f"the sound system failed ({cause}); check that the card is free", "missing": True})
    finally:
        _end()


if __name__ == "__main__":
    main()
