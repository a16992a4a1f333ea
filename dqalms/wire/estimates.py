"""Encode and decode the only message between neighbours: [version, run, round, bits, payload]."""

from dataclasses import dataclass

import msgpack
import numpy as np

from ..adc.quantizer import lloyd_max
from ..numeric import Array
from . import VERSION, BadMessage

KEYFRAME_BITS = 16
KEYFRAME_PEAK = 2 ** (KEYFRAME_BITS - 1) - 1
NO_ESTIMATE = 0  # in place of the bits, if the sender has no estimate this round
FULL_PRECISION = 64
RUN_TAGS = range(2**8, 2**16)  # all of these pack to the same size
LONGER_ROUNDS = (2**7, 2**8, 2**16, 2**32)  # from each of these on, a round's number packs to more bytes


@dataclass(frozen=True)
class Frame:
    """An estimate that is quantized to a few bits for a link. `network/link_model.py` makes these."""

    bits: int  # 1 to 8 for a difference, or KEYFRAME_BITS for a whole estimate
    scales: Array  # (..., 1), one for each trial: the top 16 bits of a float32
    codes: Array  # (..., real components)

    def apply(self, held: Array) -> Array:
        """Return the receiver's new copy of the estimate, given its old copy."""
        scales = from_bfloat16(self.scales)
        if self.bits == KEYFRAME_BITS:
            whole: Array = self.codes * (scales / KEYFRAME_PEAK)
            return whole.view(held.dtype)
        updated: Array = held + (lloyd_max(self.bits).labels.take(self.codes) * scales).view(held.dtype)
        return updated


# The sender uses the scale as it is rounded for the wire. This coarse grid also absorbs differences in the
# last digit between machines, which would otherwise grow until the agents and the simulator disagree.
def to_bfloat16(scales: Array) -> Array:
    """Round scales to bfloat16, the top 16 bits of a float32."""
    narrowed: Array = ((scales.astype(np.float32).view(np.uint32) + 0x8000) >> 16).astype("<u2")
    return narrowed


def from_bfloat16(scales: Array) -> Array:
    """Convert bfloat16 scales back to floats."""
    return (scales.astype(np.uint32) << 16).view(np.float32).astype(float)


def payload_size(bits: int, trials: int, components: int) -> int:
    if bits in (NO_ESTIMATE, FULL_PRECISION):
        return trials * components * bits // 8
    return 2 * trials + -(-trials * components * bits // 8)


def wire_size(message_size: int) -> int:
    """Return the bytes that TCP carries for a message, including CURVE's box and ZeroMQ's frame header."""
    boxed = message_size + 33
    return boxed + (2 if boxed < 256 else 9)


class EstimateCodec:
    """Encodes and decodes the estimates of one run, which all have the shape of `like`."""

    def __init__(self, run: int, like: Array) -> None:
        self._run_id, self._shape = run, like.shape
        self._dtype = like.dtype.newbyteorder("<")
        self._trials, self._components = like.shape[-2], like.view(float).shape[-1]
        every_depth = (NO_ESTIMATE, *range(1, 9), KEYFRAME_BITS, FULL_PRECISION)
        self._payload_sizes = {
            bits: payload_size(bits, self._trials, self._components) for bits in every_depth
        }
        self.max_size = max(self._payload_sizes.values()) + 32
        self._pack = msgpack.Packer().pack
        self._last_own_message = 0, b"", -1  # the round, header and size of this agent's last full estimate

    def encode(self, round_: int, content: Array | Frame | None) -> tuple[bytes, int]:
        """Return the message for an estimate, and the size of its payload."""
        if content is None:
            bits, payload = NO_ESTIMATE, b""
        elif not isinstance(content, Frame):
            bits, payload = FULL_PRECISION, content.astype(self._dtype, copy=False).tobytes()
        else:
            bits, codes = content.bits, content.codes
            if bits != KEYFRAME_BITS:
                spread = np.unpackbits(codes.astype(np.uint8).reshape(-1, 1), 1, bits, "little")
                codes = np.packbits(spread, bitorder="little")
            payload = content.scales.tobytes() + codes.tobytes()
        message: bytes = self._pack((VERSION, self._run_id, round_, bits, payload))
        if bits == FULL_PRECISION:
            self._last_own_message = round_, message[: -len(payload)], len(message)
        return message, len(payload)

    def sizes(self, round_: int, bits: int) -> tuple[int, int]:
        """Return the sizes of a message and of its payload, without encoding it."""
        payload = self._payload_sizes[bits]
        header = len(self._pack((VERSION, self._run_id, round_, bits, b"")))
        return header + payload + (0 if payload < 2**8 else 1 if payload < 2**16 else 3), payload

    def decode(self, message: bytes) -> tuple[int, bytes | Frame | None]:
        """Return a message's round and content.

        A full estimate stays bytes, and the caller checks that it is finite.
        """
        round_, header, size = self._last_own_message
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
        if run != self._run_id:
            raise BadMessage("stale")
        if len(payload) != self._payload_sizes.get(bits):
            raise BadMessage("wrong size")
        if bits == FULL_PRECISION:
            return round_, payload
        return round_, None if bits == NO_ESTIMATE else self._frame(bits, payload)

    def _frame(self, bits: int, payload: bytes) -> Frame:
        scales = np.frombuffer(payload, "<u2", self._trials).reshape(*self._shape[:-1], 1)
        codes: Array = np.frombuffer(payload, "<i2" if bits == KEYFRAME_BITS else "u1", offset=scales.nbytes)
        if bits != KEYFRAME_BITS:
            spread = np.unpackbits(codes, count=self._trials * self._components * bits, bitorder="little")
            codes = np.packbits(spread.reshape(-1, bits), axis=1, bitorder="little")
        return Frame(bits, scales, codes.reshape(*self._shape[:-1], self._components))
