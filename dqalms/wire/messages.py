"""The messages between an agent and the coordinator: [version, {"type": ..., fields}]."""

from typing import Annotated, Literal, TypeAlias

import msgpack
import msgspec
from msgspec import Meta

from ..errors import InputError
from ..scenario.schema import Scenario
from ..signals.source import InputInfo, InputStatus
from . import VERSION, BadMessage

MAX_MESSAGE = 2**22
MAX_SCORE_ROWS = 2**14  # in one report
MAX_NAME = 64
MAX_ADDRESSES = 64
MAX_EVIDENCE = 2**27  # that of the longest complex filter is 90 MB
MAX_PEERS = 1024
MAX_ALL_TRIALS = 2**16  # bytes of w, up to which every trial is reported and so can be resumed

Count: TypeAlias = Annotated[int, Meta(ge=0, le=2**60)]
Port: TypeAlias = Annotated[int, Meta(ge=1, le=65535)]
Host: TypeAlias = Annotated[str, Meta(pattern=r"\A([A-Za-z0-9][A-Za-z0-9._-]{0,252})?\Z")]
Progress: TypeAlias = Literal["linking", "ready", "running", "done", "left"]


class Message(msgspec.Struct, frozen=True, tag=str.lower):
    pass


class Hello(Message, frozen=True):
    secret: bytes
    name: str
    instance: Annotated[str, Meta(max_length=32)]  # tells this process from another of the same name
    pid: Count
    port: Port
    advertise: Host = ""
    loopback_only: bool = False
    input: InputInfo = InputInfo()
    slot: Count | None = None  # the place that it asks for
    revision: Count = 0
    addresses: Annotated[tuple[Host, ...], Meta(max_length=MAX_ADDRESSES)] = ()  # its host's own, to show NAT
    plugins: Annotated[dict[Annotated[str, Meta(max_length=64)], Count], Meta(max_length=256)] = {}  # digests


class Scores(msgspec.Struct, frozen=True):
    first_round: Count
    rows: bytes  # little-endian float64, (rounds, 3); see `dqalms.node.scoring`
    emse: bytes = b""  # the fourth score of each round, which the first release has not


class Silence(msgspec.Struct, frozen=True):
    """A link on which nothing has come yet, or not lately."""

    sender: Count
    seconds: Annotated[float, Meta(ge=0, le=1e12)]
    is_unresolved: bool = False  # whether the sender's host name was looked up in vain


Weights: TypeAlias = tuple[tuple[Count, Annotated[float, Meta(ge=0, le=1)]], ...]  # the agent keeps the rest


class Report(Message, frozen=True):
    """Also the agent's heartbeat."""

    run: Count = 0
    epoch: Count = 0
    progress: Progress = "linking"
    round: Count = 0  # the next one
    rounds: Count = 0  # worked by this process
    scores: Annotated[tuple[Scores, ...], Meta(max_length=1024)] = ()
    estimate: bytes = b""  # w of the first trial; from revision 1 on, empty if it has not changed
    payload_bytes: Count = 0
    wire_bytes: Count = 0
    restarts: Count = 0
    dropped: Annotated[dict[Annotated[str, Meta(max_length=32)], Count], Meta(max_length=32)] = {}
    level: Annotated[float, Meta(ge=0, le=1e300)] = 0.0
    hits: Annotated[tuple[Count, ...], Meta(max_length=256)] = ()
    input_status: InputStatus = InputStatus()
    evidence: bytes = b""  # now and then, a part of it; see `dqalms.validation.statistics`
    evidence_at: Count = 0  # where that part begins
    evidence_size: Annotated[int, Meta(ge=0, le=MAX_EVIDENCE)] = 0  # of the whole
    load: Annotated[float, Meta(ge=0, le=1e12)] = 0.0  # the time that it needs over real time, if above 1
    silences: Annotated[tuple[Silence, ...], Meta(max_length=MAX_PEERS)] = ()
    weights: Annotated[Weights, Meta(max_length=MAX_PEERS)] = ()  # in force, where they are not as assigned
    other_trials: Annotated[bytes, Meta(max_length=MAX_ALL_TRIALS)] = b""  # now and then, the rest of w
    step_share: Annotated[float, Meta(ge=0, le=1)] | None = None  # of its step size, left after restarts


class Failure(Message, frozen=True):
    """The agent's input does not suit the run, so it ends."""

    reason: Annotated[str, Meta(max_length=2000)]


class Query(Message, frozen=True):
    secret: bytes


class Peer(msgspec.Struct, frozen=True):
    index: Count
    key: Annotated[bytes, Meta(min_length=32, max_length=32)]
    instance: str
    host: Host  # empty: the coordinator's host
    port: Port
    until: Count  # the round at which it is scheduled to leave


class Stage(msgspec.Struct, frozen=True):
    first_round: Count
    weights: Weights


class Assignment(Message, frozen=True):
    run: Count
    epoch: Count
    index: Count
    scenario: Scenario
    peers: tuple[Peer, ...]
    stages: Annotated[tuple[Stage, ...], Meta(min_length=1)]
    first_round: Count  # for an agent that is new to the run
    until: Count
    started: bool
    timeout: Annotated[float, Meta(gt=0)]
    estimate: bytes = b""  # the w last reported from this place: of the first trial, or of all
    resumes: bool = False  # whether to go on from that, since no neighbour has a newer one
    revision: Count = 0  # the coordinator's


class Ack(Message, frozen=True):
    run: Count = 0
    saved: Count = 0  # this agent's scores below this round are on disk
    round: Count = 0  # where the network is


class Rejoin(Message, frozen=True):
    """Say hello again; if `public`, listen beyond loopback first."""

    public: bool = False


class Refusal(Message, frozen=True):
    reason: str


class Stop(Message, frozen=True):
    pass


class Answer(Message, frozen=True):
    status: str  # JSON


AnyMessage: TypeAlias = Hello | Report | Failure | Query | Assignment | Ack | Rejoin | Refusal | Stop | Answer


def encode(message: AnyMessage) -> bytes:
    packed: bytes = msgpack.packb((VERSION, msgspec.to_builtins(message, builtin_types=(bytes,))))
    return packed


def decode(data: bytes) -> AnyMessage:
    if len(data) > MAX_MESSAGE:
        raise BadMessage("oversized")
    try:
        version, fields = msgpack.unpackb(data)
        # Every version must understand a refusal: it is how they learn that they differ.
        if version == VERSION or (isinstance(fields, dict) and fields.get("type") == "refusal"):
            message: AnyMessage = msgspec.convert(fields, AnyMessage, builtin_types=(bytes,))
            return message
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException, msgspec.MsgspecError):
        raise BadMessage("malformed") from None
    raise BadMessage("other version" if type(version) is int else "malformed")


def check_name(name: str) -> str:
    if not 0 < len(name) <= MAX_NAME or not name.isprintable() or name != name.strip():
        raise InputError(f"{name[:80]!r} is no agent's name: use 1 to {MAX_NAME} printable characters")
    return name


def one_line(text: str, limit: int = 400) -> str:
    """Another process's words, made safe for a terminal and a log."""
    return "".join(character if character.isprintable() else " " for character in text[:limit])
