"""Test the messages and the inbox, without sockets."""

import contextlib
from pathlib import Path

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import must_reach, reached

from dqalms import InputError, load_scenario, simulate
from dqalms.network.inbox import Inbox
from dqalms.network.link_model import KEYFRAME_EVERY, Compressor
from dqalms.wire import BadMessage, messages
from dqalms.wire.estimates import EstimateCodec
from dqalms.wire.keys import KeyPair, Token, load_key
from dqalms.wire.sockets import Address
from dqalms_coordinator.core.telemetry import Telemetry

RUN, LIKE, WEIGHTS = 300, np.zeros((1, 2, 3), complex), {1: 0.5}
CODEC = EstimateCodec(RUN, LIKE)

anything = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.text() | st.binary(),
    lambda inner: st.lists(inner, max_size=6) | st.dictionaries(st.text(max_size=4), inner, max_size=3),
    max_leaves=8,
)


def inbox(mode="lockstep"):
    box = Inbox(load_scenario(mode=mode), CODEC, LIKE, timeout=5)
    box.energy_limit = 1e4
    box.add(1, 0, now=0)
    return box


def estimate(round_, value):
    return CODEC.encode(round_, LIKE + value)[0]


@pytest.mark.parametrize(
    ("message", "reason"),
    [
        (b"\xc1", "malformed"),
        (msgpack.packb({"a": 1}), "malformed"),
        (msgpack.packb([1, RUN, "9", 64, bytes(96)]), "malformed"),
        (bytes(10**6), "oversized"),
        (msgpack.packb([2, "new", "layout"]), "other version"),
        (msgpack.packb([1, RUN, 9, 64, bytes(95)]), "wrong size"),
        (msgpack.packb([1, RUN, 9, 33, bytes(96)]), "wrong size"),
        (msgpack.packb([1, RUN + 1, 9, 64, bytes(96)]), "stale"),
        (estimate(1, 1), "stale"),
        (estimate(9, np.nan), "non-finite"),
        (estimate(9, np.inf), "non-finite"),
        (estimate(9, 1e9), "too large"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_estimate_is_dropped_and_counted_and_the_next_is_taken(message, reason):
    box = inbox("live")
    box.receive(1, estimate(8, 1), now=0)
    box.take(0, WEIGHTS)
    box.receive(1, message, now=0)
    assert box.take(0, WEIGHTS)[1] == 0
    assert box.dropped == {reason: 1}
    box.receive(1, estimate(10, 4), now=0)
    assert np.array_equal(box.take(0, WEIGHTS)[0], LIKE + 2)


well_sized = st.builds(
    lambda round_, bits, data: msgpack.packb([1, RUN, round_, bits, data[: CODEC.sizes(0, bits)[1]]]),
    st.integers(0, 20),
    st.sampled_from([0, 1, 3, 8, 16, 64]),
    st.binary(min_size=96, max_size=96),
)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@settings(max_examples=300)
@given(
    st.lists(st.binary() | anything.map(msgpack.packb) | well_sized, max_size=20),
    st.sampled_from(["live", "lockstep"]),
)
@pytest.mark.slow
def test_no_bytes_crash_or_poison_an_inbox(received, mode):
    box = inbox(mode)
    for message in received:
        box.receive(1, message, now=0)
    assert all(np.abs(box.take(round_, WEIGHTS)[0]).max() < 1e3 for round_ in range(21))


REPORT = messages.Report(run=RUN, round=9, estimate=bytes(128), scores=(messages.Scores(0, bytes(48)),))
SAMPLES = [
    REPORT,
    messages.Hello(b"secret", "a", "1", 1, 1),
    messages.Assignment(RUN, 1, 0, load_scenario(), (), (messages.Stage(0, ((1, 0.5),)),), 0, 9, True, 3.0),
]


@pytest.mark.parametrize("message", SAMPLES, ids=type)
def test_control_messages_survive_the_wire(message):
    assert messages.decode(messages.encode(message)) == message


@must_reach(understood=30, recorded=5)
@settings(max_examples=400)
@given(st.data())
def test_any_control_message_is_understood_or_called_bad(data):
    version, fields = msgpack.unpackb(messages.encode(data.draw(st.sampled_from(SAMPLES))))
    fields[data.draw(st.sampled_from(sorted(fields)))] = data.draw(
        st.one_of(st.integers(0, 9), anything, st.binary(min_size=128, max_size=128))
    )
    telemetry = Telemetry()
    for raw in (msgpack.packb([version, fields]), msgpack.packb(data.draw(anything)), data.draw(st.binary())):
        with contextlib.suppress(BadMessage):
            message = messages.decode(raw)
            assert isinstance(message, messages.Message)
            reached("understood")
            if isinstance(message, messages.Report):
                telemetry.record("a", "1", message, load_scenario())
                assert np.isfinite(telemetry.log("a").estimate(load_scenario())).all()
                reached("recorded")


def test_scores_that_come_twice_count_once():
    telemetry = Telemetry()
    for _ in range(2):
        telemetry.record("a", "1", REPORT, load_scenario())
    assert telemetry.curve.counts().tolist() == [[1, 1, 1, 0, 0]] * 2  # the first release sends three scores


def test_lockstep_waits_for_a_living_neighbour_but_not_for_a_silent_one_or_one_ahead():
    box = inbox()
    box.receive(1, b"", now=4)
    assert box.awaited(0, WEIGHTS, since=0, now=8) == [1]
    assert box.awaited(0, WEIGHTS, since=0, now=9.1) == []
    assert box.awaited(1, WEIGHTS, since=9.1, now=9.2) == []
    box.receive(1, estimate(5, 1), now=10)
    assert box.awaited(2, WEIGHTS, since=10, now=10) == []
    assert box.awaited(6, WEIGHTS, since=10, now=10) == [1]
    box.receive(1, b"", now=60)
    assert box.awaited(6, WEIGHTS, since=10, now=60) == []


def test_one_bad_neighbour_does_not_cost_the_good_ones():
    box = inbox()
    box.add(2, 0, now=0)
    box.receive(1, estimate(0, np.nan), now=0)
    box.receive(2, estimate(0, 8), now=0)
    weighted_sum, weight, copies = box.take(0, {1: 0.5, 2: 0.25})
    assert (copies().senders.tolist(), copies().estimates.tolist()) == ([2], (LIKE + 8).tolist())
    assert (weighted_sum.tolist(), weight) == ((LIKE + 2).tolist(), 0.25)


def test_live_combines_the_newest_estimate_once():
    box = inbox("live")
    for round_ in range(30):
        box.receive(1, estimate(round_, round_), now=0)
    assert np.array_equal(box.take(0, WEIGHTS)[0], LIKE + 14.5)
    box.receive(1, estimate(29, 29), now=0)
    assert box.take(1, WEIGHTS)[1] == 0


@given(st.integers(1, 8), st.sets(st.integers(0, 47), max_size=5), st.integers(0, 20))
def test_a_neighbours_copy_is_the_senders_or_is_left_out_until_the_next_whole_frame(bits, lost, joins):
    box, sender, rng = inbox("live"), Compressor(LIKE), np.random.default_rng(bits)
    for round_ in range(48):
        frame = sender.compress(LIKE + rng.standard_normal(LIKE.shape) * (1 + 2j), round_, bits)
        message, payload = CODEC.encode(round_, frame)
        assert (len(message), payload) == CODEC.sizes(round_, frame.bits)
        assert payload == 4 + (-(-12 * bits // 8) if round_ % KEYFRAME_EVERY else 24)
        if round_ >= joins and round_ not in lost:
            box.receive(1, message, now=0)
        since_keyframe = range(round_ - round_ % KEYFRAME_EVERY, round_ + 1)
        in_step = since_keyframe[0] >= joins and lost.isdisjoint(since_keyframe)
        assert np.array_equal(box.take(round_, WEIGHTS)[0], 0.5 * sender.neighbours_copy * in_step)


@pytest.mark.slow
def test_two_link_bits_cost_little_and_survive_loss():
    full, two = (simulate(trials=100, link_bits=bits) for bits in ("full", 2))
    assert full.summary["agents"][0]["payload_bytes"] >= 14 * two.summary["agents"][0]["payload_bytes"]
    assert two.steady_state_msd_db <= full.steady_state_msd_db + 0.5
    lossy, alone = (
        simulate(trials=10, **o) for o in ({"link_bits": 2, "link_loss": 0.1}, {"weights": "none"})
    )
    assert lossy.steady_state_msd_db < alone.steady_state_msd_db - 4


def test_a_token_survives_an_editor_but_not_a_typo():
    token = Token.make(KeyPair.make().public)
    Path("token").write_text(f" {token.text()}\r\n", "utf-16")
    assert Token.read(Path("token")) == token
    for damaged in (token.text()[:-8], token.text()[:20] + token.text()[21:] + "a", "dqalms1-é"):
        with pytest.raises(InputError, match="copy it again"):
            Token.parse(damaged)


def test_a_key_is_private_kept_and_made_again_on_a_cloned_card(tmp_path):
    first = load_key(tmp_path / "keys", "one machine")
    assert (tmp_path / "keys" / "key.json").stat().st_mode & 0o777 == 0o600
    assert load_key(tmp_path / "keys", "one machine") == first
    assert load_key(tmp_path / "keys", "another").public != first.public


@pytest.mark.parametrize("text", ["", "a b:1", "host:99999", "host:x", "[::1]:5", "a;b:1"])
def test_a_bad_address_is_refused(text):
    with pytest.raises(InputError, match="HOST:PORT"):
        Address.parse(text)
