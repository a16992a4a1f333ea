"""The one message between neighbours: [version, run, round, bits, payload]."""

from dataclasses import dataclass

import msgpack
import numpy as np

from ..adc.quantizer import lloyd_max
from ..numeric import Array
from . import VERSION, BadMessage

KEYFRAME_BITS = 16
KEYFRAME_PEAK = 2 ** (KEYFRAME_BITS - 1) - 1
NOTHING = 0  # in place of bits: the sender has no estimate to offer this round
FULL = 64
RUN_TAGS = range(2**8, 2**16)  # all of one packed size


@dataclass(frozen=True)
class Frame:
    """An estimate in few bits, as it crosses a link. `network/link_model.py` makes these."""

    bits: int  # 1 to 8 for a difference; KEYFRAME_BITS for a whole frame
    scales: Array  # (..., 1), one per trial: the top 16 bits of a float32
    codes: Array  # (..., real components)

    def apply(self, held: Array) -> Array:
        """The new copy, from the old."""
        scales = widen(self.scales)
        if self.bits == KEYFRAME_BITS:
            whole: Array = self.codes * (scales / KEYFRAME_PEAK)
            return whole.view(held.dtype)
        updated: Array = held + (lloyd_max(self.bits).labels.take(self.codes) * scales).view(held.dtype)
        return updated


# The sender uses the scale as rounded for the wire. So coarse a grid also swallows the last-digit
# differences between machines, which would otherwise grow until sockets and simulator part.
def narrow(scales: Array) -> Array:
    narrowed: Array = ((scales.astype(np.float32).view(np.uint32) + 0x8000) >> 16).astype("<u2")
    return narrowed


def widen(scales: Array) -> Array:
    return (scales.astype(np.uint32) << 16).view(np.float32).astype(float)


def payload_size(bits: int, trials: int, components: int) -> int:
    if bits in (NOTHING, FULL):
        return trials * components * bits // 8
    return 2 * trials + -(-trials * components * bits // 8)


def wire_size(message_size: int) -> int:
    """A message with its CURVE box and ZeroMQ's frame header, as TCP is handed it."""
    boxed = message_size + 33
    return boxed + (2 if boxed < 256 else 9)


class EstimateCodec:
    """For one run, whose estimates are all shaped like `like`."""

    def __init__(self, run: int, like: Array) -> None:
        self._run, self._shape = run, like.shape
        self._dtype = like.dtype.newbyteorder("<")
        self._trials, self._components = like.shape[-2], like.view(float).shape[-1]
        every_depth = (NOTHING, *range(1, 9), KEYFRAME_BITS, FULL)
        self._sizes = {bits: payload_size(bits, self._trials, self._components) for bits in every_depth}
        self.max_size = max(self._sizes.values()) + 32
        self._pack = msgpack.Packer().pack
        self._own = 0, b"", -1  # the round, header and size of our own last full estimate

    def encode(self, round_: int, content: Array | Frame | None) -> tuple[bytes, int]:
        """The message, and the size of its payload."""
        if content is None:
            bits, payload = NOTHING, b""
        elif not isinstance(content, Frame):
            bits, payload = FULL, content.astype(self._dtype, copy=False).tobytes()
        else:
            bits, codes = content.bits, content.codes
            if bits != KEYFRAME_BITS:
                spread = np.unpackbits(codes.astype(np.uint8).reshape(-1, 1), 1, bits, "little")
                codes = np.packbits(spread, bitorder="little")
            payload = content.scales.tobytes() + codes.tobytes()
        message: bytes = self._pack((VERSION, self._run, round_, bits, payload))
        if bits == FULL:
            self._own = round_, message[: -len(payload)], len(message)
        return message, len(payload)

    def sizes(self, round_: int, bits: int) -> tuple[int, int]:
        """The sizes of the message and its payload, without making it."""
        payload = self._sizes[bits]
        header = len(self._pack((VERSION, self._run, round_, bits, b"")))
        return header + payload + (0 if payload < 2**8 else 1 if payload < 2**16 else 3), payload

    def decode(self, message: bytes) -> tuple[int, bytes | Frame | None]:
        """The round and the content: a full estimate stays bytes. The receiver checks that it is finite."""
        round_, header, size = self._own
        if len(message) == size and message.startswith(header):  # the usual case needs no parsing
            return round_, message[len(header) :]
        if len(message) > self.max_size:
            raise BadMessage("oversized")
        try:
            fields = msgpack.unpackb(message)
        except (ValueError, TypeError, msgpack.UnpackException):
            raise BadMessage("malformed") from None
        if type(fields) is not list or not fields or type(fields[0]) is not int:
            raise BadMessage("malformed")
        if fields[0] != VERSION:
            raise BadMessage("other version")
        if len(fields) != 5:
            raise BadMessage("malformed")
        _, run, round_, bits, payload = fields
        if type(round_) is not int or type(bits) is not int or type(payload) is not bytes or round_ < 0:
            raise BadMessage("malformed")
        if run != self._run:
            raise BadMessage("stale")
        if len(payload) != self._sizes.get(bits):
            raise BadMessage("wrong size")
        if bits == FULL:
            return round_, payload
        return round_, None if bits == NOTHING else self._frame(bits, payload)

    def _frame(self, bits: int, payload: bytes) -> Frame:
        scales = np.frombuffer(payload, "<u2", self._trials).reshape(*self._shape[:-1], 1)
        codes: Array = np.frombuffer(payload, "<i2" if bits == KEYFRAME_BITS else "u1", offset=scales.nbytes)
        if bits != KEYFRAME_BITS:
            spread = np.unpackbits(codes, count=self._trials * self._components * bits, bitorder="little")
            codes = np.packbits(spread.reshape(-1, bits), axis=1, bitorder="little")
        return Frame(bits, scales, codes.reshape(*self._shape[:-1], self._components))
