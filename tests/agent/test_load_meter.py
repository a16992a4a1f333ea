"""Test that an agent reports falling behind real time, and uploads large statistics in parts."""

from pathlib import Path

import numpy as np
import pytest
from rigs.cluster import faults
from rigs.page import dashboard
from support import wait_until

import dqalms
from dqalms_agent import reporting
from dqalms_agent.load_meter import LoadMeter
from dqalms_coordinator.core.keeping_up import behind_message


def load_after(durations, period=0.1):
    pace, now = LoadMeter(period), 0.0
    for duration in durations:
        pace.record_sleep(max(0.0, period - duration))
        now += max(period, duration)
        pace.end_round(now)
    return pace.load


def test_an_agent_is_behind_only_while_it_stays_too_slow():
    assert load_after([0.09] * 50) == 0
    assert load_after([0.05] * 20 + [3.0]) == 0
    assert load_after([0.25] * 8) == pytest.approx(2.5)
    assert load_after([0.25] * 8 + [0.05] * 20) == 0


def test_statistics_are_uploaded_whole_at_a_limited_rate_and_the_last_ones_at_once():
    data = np.random.default_rng(0).bytes(3 * reporting.PART_BYTES + 5)
    pieces = [data[:10], memoryview(data)[10:-7], data[-7:]]
    for is_last, seconds in ((False, 3 * reporting.PART_BYTES / reporting.NETWORK_RATE), (True, 0.3)):
        sender, received, now = reporting.StatisticsUploader(), b"", -0.1
        while len(received) < len(data):
            if part := sender.next_part(lambda: pieces, now := now + 0.1, is_last):
                assert part[1:] == (len(received), len(data))
                received += part[0]
                sender.mark_sent(len(part[0]), now, is_loopback=False)
        assert (received, now) == (data, pytest.approx(seconds, abs=0.31))
        assert (sender.next_part(lambda: pieces, now + 60, is_last) is None) == is_last


@pytest.mark.parametrize(
    ("algorithm", "taps", "load", "kernels", "remedies"),
    [
        ("dqa-lms", 256, 1.3, "missing", "the fast extra with DQALMS_FAST=on or --sample-rate 16000"),
        ("dqa-lms", 256, 1.3, "off", "DQALMS_FAST=on or --sample-rate 16000"),
        ("dqa-lms", 256, 1.3, "on", "--sample-rate 16000"),
        ("dqa-lms", 256, 1.3, "", "--sample-rate 16000"),  # an agent of an earlier release
        ("dqa-lms", 256, 3.0, "missing", "--sample-rate 8000"),
        ("dqa-lms", 8192, 3.0, "missing", "--algorithm dqa-fdaf or --taps 512 or --sample-rate 8000"),
        ("dqa-rls", 512, 1.5, "missing", "--algorithm dqa-lms or --taps 256 or --sample-rate 16000"),
        ("vanvleck", 256, 1.5, "off", "--algorithm dqa-lms or --sample-rate 16000"),
    ],
)
def test_only_remedies_that_make_up_for_the_load_are_advised(algorithm, taps, load, kernels, remedies):
    options = {"sample_rate": 48_000, "exchange_every": 4096, "nodes": 1}
    scenario = dqalms.load_scenario(algorithm=algorithm, taps=taps, **options)
    warning = behind_message(scenario, ["agent-01"], load, are_streams=False, kernels={kernels})
    assert warning.endswith(f"will be lost if that lasts. To keep up, use {remedies}.")


def test_an_agent_that_learns_from_codes_is_not_advised_an_algorithm_that_cannot():
    options = {"algorithm": "vanvleck", "bits": 2, "exchange_every": 4096, "sample_rate": 48_000}
    auto, fixed = (
        behind_message(dqalms.load_scenario(gain=gain, **options), ["a"], 1.1, True, {"on"})
        for gain in ("auto", "fixed")
    )
    assert "--algorithm" in auto and "--algorithm" not in fixed


@pytest.mark.slow
def test_a_run_that_cannot_keep_up_says_so_while_it_goes_with_settings_that_would():
    # No machine works 8,192 taps sample by sample at this rate.
    options = ("--mode=live", "--nodes=1", "--taps=8192", "--sample-rate=2000000", "--exchange-every=4096")
    with dashboard(
        "run", *options, "--set=algorithm.normalised=true", "--dashboard=0", cwd=Path.cwd()
    ) as board:
        status = board.await_status(faults, "the warning")
        assert status["warnings"][0].startswith("Falling behind: agent-01 works at ")
        assert "--sample-rate" in status["warnings"][0]
        assert board.get("view")["is_behind"]
        wait_until(lambda: "WARNING Falling behind" in board.log(), "the terminal")


@pytest.mark.slow
def test_a_pipe_that_waits_is_not_said_to_lose_samples_nor_to_need_another_label():
    Path("samples").write_bytes(np.random.default_rng(0).integers(-999, 999, 2**23, "<i2").tobytes())
    options = ("--stream=samples", "--stream-format=s16", "--sample-rate=2000000", "--taps=2048")
    with dashboard("run", *options, "--algorithm=dqa-lms", "--exchange-every=4096") as board:
        board.await_status(lambda _: "Falling behind" in board.log(), "the warning")
        (warning,) = (line for line in board.log().splitlines() if "Falling behind" in line)
    assert "a producer that cannot wait" in warning and "a stream of at most" in warning
    assert "--sample-rate" not in warning
