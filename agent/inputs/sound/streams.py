"""Open PortAudio's streams, with callbacks that only copy samples.

This module runs in the process of `portaudio.py`, so it imports nothing else from this project.
"""

import contextlib
import queue
import time
from typing import Any

# Seconds; nobody listens to these streams, so avoiding glitches matters more than low latency.
_LATENCY_SECONDS = 0.1
_QUEUED_SECONDS = 2.0
_PROBE_FRAMES = 2**20
_MAX_SLIP = 3  # blocks by which two devices may drift apart before x is realigned with the output
_SLIP_BLOCKS = 50  # blocks over which that drift is measured, since callbacks come in bursts
_OPENING_BLOCKS = 6  # blocks during which the output fills its buffer; the agent drops them anyway


class AudioStreams:
    """Records the inputs, plays the probe, and queues each block in `blocks`.

    An entry of the queue is (position, time, glitch, data). The data are the inputs followed by the probe.
    """

    def __init__(
        self, rate: float, inputs: int, outputs: int = 0, channel: int = 0, level: float = 0.0
    ) -> None:
        """Prepare `inputs` and `outputs` channels.

        The probe plays on `channel`, counted from 1, at `level` dBFS.
        """
        self._block_size = 1 << int(rate / 50).bit_length()
        self._inputs, self._outputs, self._channel = inputs, outputs, channel
        self._stream_settings = {
            "samplerate": rate,
            "blocksize": self._block_size,
            "latency": _LATENCY_SECONDS,
            "dtype": "float32",
        }
        self._probe_blocks = _make_probe(level, self._block_size) if outputs else []
        self.blocks: queue.Queue[tuple[int, float, bool, bytes]] = queue.Queue(
            int(_QUEUED_SECONDS * rate / self._block_size)
        )
        self.open_streams: list[Any] = []
        self._recorded_blocks = self._played_blocks = 0  # blocks
        # How many blocks the probe is ahead of the input block that it is paired with.
        self._probe_lead_blocks = 0
        self._leads: list[int] = []
        self._output_glitch = False

    def start(self, sd: Any, device: int, output_device: int | None) -> None:
        listening = self._stream_settings | {"device": device, "channels": self._inputs}
        if output_device is None:
            self.open_streams.append(sd.RawInputStream(**listening, callback=self._record))
        elif output_device == device:
            both = listening | {"channels": (self._inputs, self._outputs)}
            self.open_streams.append(sd.RawStream(**both, callback=self._play_and_record))
        else:
            playing = self._stream_settings | {"device": output_device, "channels": self._outputs}
            self.open_streams.append(sd.RawOutputStream(**playing, callback=self._play))
            self.open_streams.append(sd.RawInputStream(**listening, callback=self._record_with_probe))
        for stream in self.open_streams:
            stream.start()

    @property
    def has_lost_output(self) -> bool:
        """Whether a separate output stream has stopped, which the timeout on the input would not notice."""
        return len(self.open_streams) > 1 and not self.open_streams[0].active

    def _record(self, captured: Any, _frames: int, _time: Any, glitch: Any, played: bytes = b"") -> None:
        # One long gap does less harm than many short ones; the position shows it to the agent.
        if self.blocks.full():
            with contextlib.suppress(queue.Empty):
                while True:
                    self.blocks.get_nowait()
        self.blocks.put_nowait(
            (
                self._recorded_blocks * self._block_size,
                time.perf_counter(),
                bool(glitch),
                bytes(captured) + played,
            )
        )
        self._recorded_blocks += 1

    def _play(self, out: Any, _frames: int, _time: Any, glitch: Any) -> None:
        out[:] = bytes(len(out))
        memoryview(out).cast("f")[self._channel - 1 :: self._outputs] = self._probe_block(
            self._played_blocks
        ).data
        self._played_blocks += 1
        self._output_glitch |= bool(glitch)

    def _play_and_record(self, captured: Any, out: Any, frames: int, timestamp: Any, glitch: Any) -> None:
        self._play(out, frames, timestamp, False)
        self._record(captured, frames, timestamp, glitch, self._probe_block(self._recorded_blocks).tobytes())

    def _record_with_probe(self, captured: Any, frames: int, timestamp: Any, glitch: Any) -> None:
        """Record a block, and pair it with the block of the probe that was sent to the output at about this
        time.
        """
        self._leads.append(self._played_blocks - self._recorded_blocks)
        slipped = False
        if self._recorded_blocks < _OPENING_BLOCKS:
            self._probe_lead_blocks = max(self._leads)
        elif len(self._leads) == _SLIP_BLOCKS:
            lead, self._leads = max(self._leads), []
            if slipped := abs(lead - self._probe_lead_blocks) >= _MAX_SLIP:
                self._probe_lead_blocks = lead
        glitch, self._output_glitch = bool(glitch) or self._output_glitch or slipped, False
        self._record(
            captured,
            frames,
            timestamp,
            glitch,
            self._probe_block(self._recorded_blocks + self._probe_lead_blocks).tobytes(),
        )

    def _probe_block(self, number: int) -> Any:
        return self._probe_blocks[number % len(self._probe_blocks)]


def _make_probe(level: float, block: int) -> Any:
    """Return the probe signal: white Gaussian noise at `level` dBFS, with one block in each row."""
    import numpy as np

    # The generator is not seeded, because the probes of agents that can hear each other must be independent.
    noise = np.random.default_rng().standard_normal((_PROBE_FRAMES // block, block), np.float32)
    noise *= 10 ** (level / 20)
    return noise.clip(-1, 1, out=noise)
