import contextlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import must_reach, reached

from dqalms import InputError, load_scenario
from dqalms.loading.building import build_scenario, collect_settings
from dqalms.scenario.settings import key_types, parse_value, to_toml
from dqalms.signals.source import InputInfo

TEXT = 'seed = 7  # ü\n[network]\ntopology = "ring"\nnodes = 3\n[adc]\nbits = [1, 2, "full"]\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_file_reads_the_same_however_it_was_saved(encoding, newline):
    Path("s.toml").write_text(TEXT, encoding, newline=newline)
    assert load_scenario("s.toml") == load_scenario(seed=7, topology="ring", nodes=3, bits=[1, 2, "full"])


def test_a_saved_scenario_is_whole_without_the_files_it_came_from(tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in" / "edges.txt").write_text("1 2\n2 3\n")
    text = 'topology = "edges.txt"\n[[schedule]]\nat = 5\naction = "cut"\nlink = [1, 2]\n'
    (tmp_path / "in" / "s.toml").write_text(text)
    scenario = load_scenario("in/s.toml", step_size=0.1 / 3)
    (tmp_path / "in" / "edges.txt").unlink()
    Path("saved.toml").write_text(to_toml(scenario))
    assert load_scenario("saved.toml") == scenario


def test_options_override_a_saved_scenario_and_drop_the_settings_that_they_make_obsolete():
    saved = load_scenario()
    assert load_scenario(saved, nodes=7).network.topology == "geometric"
    assert load_scenario(load_scenario(nodes=7), topology="paper").network.nodes == 20
    assert load_scenario(load_scenario(nodes=7), topology="ring").network.nodes == 7
    assert load_scenario(saved, mode="live").iterations == "endless"
    assert load_scenario(saved, mode="live", iterations=5).iterations == 5


def test_a_notebooks_types_are_taken():
    scenario = load_scenario(
        nodes=np.int64(2), bits=np.array([1, 3]), iterations=1e4, step_size=np.float32(0.5)
    )
    assert (scenario.adc.bits, scenario.iterations, scenario.algorithm.step_size) == ((1, 3), 10_000, 0.5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"adc": {"bitz": 2}}, "did you mean 'adc.bits'"),
        ({"network": {"taps": 2}}, "did you mean 'system.taps'"),
        ({"stepsize": 2}, "did you mean 'step_size'"),
        ({"bits": 9}, 'use 1 to 8 or "full"'),
        ({"bits": True}, "not allowed"),
        ({"bits": [1, 2]}, "2 values for 20 agents"),
        ({"step_size": float("nan")}, "not allowed"),
        ({"step_size": -1}, "not allowed"),
        ({"gain": "on"}, 'use "fixed" or "auto"'),
        ({"algorithm": "dqalms"}, "did you mean 'dqa-lms'"),
        ({"topology": "rign"}, "did you mean 'ring'"),
        ({"topology": "absent.csv"}, "cannot read absent.csv"),
        ({"topology": "paper", "nodes": 5}, "has 20 nodes"),
        ({"nodes": 10**9}, "1 to 100,000"),
        ({"nodes": 100_000, "trials": 1000}, "too large"),
        ({"nodes": 5000, "topology": "complete"}, "1,000 nodes at most"),
        ({"iterations": "endless"}, "only a live run"),
        ({"taps": 2, "system.response": [1, 2, 3]}, "--taps 3"),
        ({"schedule": [{"at": 5, "action": "leave"}]}, "lacks 'agent'"),
        ({"schedule": [{"action": "new-system"}]}, "lacks 'at'"),
        ({"schedule": [{"at": 5, "action": "leave", "agent": 21}]}, "agent 21 cannot leave"),
        ({"schedule": [{"at": 5, "action": "cut", "link": [1, 2]}]}, "no link 1-2"),
        ({"schedule": [{"at": 5, "action": "cut", "lnk": [1, 4]}]}, "did you mean 'schedule.link'"),
    ],
)
def test_bad_settings_get_the_cause_and_the_remedy(options, words):
    with pytest.raises(InputError) as caught:
        load_scenario(**options)
    assert words in str(caught.value)


@pytest.mark.parametrize(
    ("data", "words"),
    [(b"seed = = 1", "line 1"), (b"format = 4\nnew = 1", "upgrade"), (b"# \xe9\n", "as UTF-8")],
)
def test_bad_files_get_the_cause_and_the_remedy(data, words):
    Path("s.toml").write_bytes(data)
    with pytest.raises(InputError, match=words):
        load_scenario("s.toml")


values = st.recursive(
    st.none() | st.booleans() | st.integers(-3, 50) | st.floats() | st.text(max_size=5) | st.just(2**70),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
    max_leaves=5,
)
likely_values = st.sampled_from([1, 2, 0.5, True, "auto"])  # few of the values above suit any key


@must_reach(loaded=10)
@settings(max_examples=400)
@given(
    st.dictionaries(st.sampled_from(sorted(key_types())), likely_values, min_size=1, max_size=2)
    | st.dictionaries(st.sampled_from(sorted(key_types())), values, max_size=3)
)
@pytest.mark.slow
def test_any_settings_load_and_save_or_are_refused_in_one_line(options):
    with contextlib.suppress(InputError):
        scenario = load_scenario(options)
        assert load_scenario(scenario) == scenario
        assert to_toml(scenario).startswith(f"format = {scenario.format}")
        reached("loaded")


@pytest.mark.parametrize(
    ("text", "value"),
    [("3", 3), (".5", 0.5), ("full", "full"), ("1,2,full", [1, 2, "full"]), ("False", False), ("[1]", [1])],
)
def test_values_on_the_command_line(text, value):
    assert parse_value(text) == value


def test_names_may_come_in_any_case():
    Path("s.toml").write_text(
        'Mode = "Live"\n[Network]\ntopology = "RING"\nweights = "Metropolis"\n'
        '[algorithm]\nname = "DQA-LMS"\n[ADC]\nbits = "Full"\n[signal]\nkind = "REAL"\n'
    )
    plain = load_scenario(mode="live", topology="ring", bits="full", signal={"kind": "real"})
    loaded = load_scenario("s.toml")
    assert (loaded.mode, loaded.network, loaded.algorithm, loaded.adc, loaded.signal) == (
        plain.mode,
        plain.network,
        plain.algorithm,
        plain.adc,
        plain.signal,
    )


@pytest.mark.parametrize(
    ("kind", "rate", "length", "options", "expected"),
    [
        ("recording", 48_000, 5_760_000, {"taps": 256}, 4096),
        ("recording", 48_000, 5_760_000, {"taps": 32}, 512),
        ("recording", 48_000, 5_760_000, {"taps": 256, "format": 2}, 256),
        ("recording", 48_000, 480_000, {"taps": 256}, 256),
        ("recording", 100, 5_760_000, {"taps": 256}, 64),
        ("two-channel", 48_000, 0, {}, 4096),
        ("two-channel", 48_000, 0, {"format": 2}, 1024),
        ("two-channel", 8000, 0, {}, 128),
    ],
)
def test_only_inputs_with_very_many_samples_get_long_rounds(kind, rate, length, options, expected):
    scenario = build_scenario(
        collect_settings(None, options), [InputInfo(kind, sample_rate=rate, length=length)]
    )
    assert scenario.network.exchange_every == expected
