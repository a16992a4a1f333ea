"""Test the dashboard's controls and view, on a coordinator with simulated agents and no clock."""

import asyncio
import contextlib
import gc
import itertools
import tracemalloc
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import msgspec
import numpy as np
import pytest
from support import wait_until

import dqalms
from dqalms.errors import InputError
from dqalms.loading.building import collect_settings
from dqalms.network.current_scenario import scenario_at
from dqalms.network.graph import Graph
from dqalms.results.folder import ResultsFolder
from dqalms.results.journal import Change
from dqalms.scenario.schema import MAX_EVENTS, agent_name
from dqalms.scenario.settings import to_toml
from dqalms.signals.source import InputInfo
from dqalms.theory.prediction import prediction_for
from dqalms.wire.keys import Token
from dqalms.wire.messages import Hello, Report, Scores
from dqalms_coordinator.core.checkpoint import Checkpoint
from dqalms_coordinator.core.coordinator import Coordinator
from dqalms_coordinator.core.dispatcher import REPLAY_TIMEOUT
from dqalms_coordinator.core.starting import new_membership
from dqalms_coordinator.core.talk import choose_roles
from dqalms_coordinator.dashboard import call_queue
from dqalms_coordinator.dashboard.layout import Layout, LayoutRequest
from dqalms_coordinator.dashboard.page import Page
from dqalms_coordinator.dashboard.view import MAX_POINTS, MAX_TAPS, DashboardView, downsample_taps

SAMPLE_TIMES = itertools.count(-(10**6))  # seconds; before those that a test gives itself
SIMULATED = InputInfo()


def join(coordinator, index, info=SIMULATED):
    name = agent_name(index)
    return coordinator._membership.hello(Hello(b"", name, name, 1, 1, input=info), bytes(32), "", 0.0)


def advance(coordinator, round_):
    for member in coordinator._membership.present():
        coordinator._membership.heard(member, 0.0, "running", round_)
    coordinator._membership.tick(0.0)


def running(info=SIMULATED, launcher=None, **options):
    settings = collect_settings(None, {"mode": "live", "nodes": 5, "topology": "ring"} | options)
    port, token = SimpleNamespace(dropped=Counter()), Token.make(bytes(32))
    coordinator = Coordinator(new_membership(settings, 3.0), settings, port, token, launcher)
    for index in range(settings["network.nodes"]):
        join(coordinator, index, info)
    advance(coordinator, 0)
    advance(coordinator, 0)
    return coordinator


def reloaded(coordinator):
    Path("scenario.toml").write_text(to_toml(coordinator.status.scenario))
    return dqalms.load_scenario("scenario.toml")


@pytest.mark.parametrize(
    ("action", "request_", "reason"),
    [
        ("settings", {}, "nothing to change"),
        ("settings", {"bit": 2}, "did you mean 'bits'"),
        ("settings", {"taps": 4}, "unknown key"),
        ("settings", {"bits": True}, "1 to 8"),
        ("settings", {"bits": None}, "1 to 8"),
        ("settings", {"bits": [1, 2, 3, 4, 5]}, "one value"),
        ("settings", {"step_size": -1}, "1e-12"),
        ("settings", {"step_size": "fast"}, "1e-12"),
        ("settings", {"algorithm": "vanvlek", "topology": "star"}, "did you mean 'vanvleck'"),
        ("settings", {"algorithm": "vanvleck", "gain": "fixed", "bits": 1}, "needs auto gain"),
        ("settings", {"algorithm": "vanvleck", "gain": "fixed"}, "learning from codes alone"),
        ("settings", {"topology": "edges.csv"}, "no topology"),
        ("settings", {"topology": "paper"}, "20 nodes"),
        ("settings", {"cooperation": "off"}, "true or false"),
        ("settings", {"agent": "agent-09", "bits": 1}, "no running agent"),
        ("settings", {"agent": "agent-01", "algorithm": "dlms"}, "only bits and step_size"),
        ("cut", {"link": ["agent-01", "agent-03"]}, "no link"),
        ("cut", {"link": ["agent-01", ["agent-02"]]}, "no running agent"),
        ("cut", {}, "two names"),
        ("restore", {"link": ["agent-01", "agent-02"]}, "no cut link"),
        ("new-system", {"at": 3}, "unknown key"),
        ("kill", {"agent": "agent-01"}, "did not start its agents"),
        ("add", {}, "dqalms-agent"),
        ("sensor", {"agent": "agent-01", "sensor": "invertd"}, "did you mean 'inverted'"),
        ("sensor", {"agent": "agent-01", "sensor": []}, "no sensor"),
        ("sensor", {"sensor": "inverted"}, "no running agent"),
        ("sensor", {"agent": "agent-01", "sensor": "inverted"}, "upgrade it"),  # these are the release's
        ("talk", {"step": 9}, "steps 1 to 8"),
        ("talk", {"step": True}, "steps 1 to 8"),
        ("talk", {"stpe": 1}, "did you mean 'step'"),
        ("talk", {"step": 1}, "use dqalms demo"),
    ],
)
def test_a_refused_change_changes_nothing(action, request_, reason):
    Path("edges.csv").write_text("1,2\n2,3\n3,4\n4,5\n")
    coordinator = running()
    before = msgspec.json.encode(coordinator.checkpoint())
    with pytest.raises(InputError, match=reason):
        coordinator.apply(action, request_)
    assert msgspec.json.encode(coordinator.checkpoint()) == before
    assert coordinator.status.journal is None and not coordinator.status.snapshot().run_warnings


def test_a_setting_for_one_agent_leaves_the_others_alone_even_those_who_joined_later():
    coordinator = running(nodes=20, topology="paper", step_size=[0.01, 0.02] * 10)
    join(coordinator, 20)
    coordinator.apply("settings", {"agent": "agent-01", "bits": 1, "step_size": 0.1})
    scenario = reloaded(coordinator)
    assert scenario == coordinator.status.scenario
    assert scenario.each("adc.bits", [0, 1, 20]) == [1, 3, 3]
    assert scenario.each("algorithm.step_size", [0, 1, 20]) == [0.1, 0.02, 0.01]


def test_gain_and_weights_return_to_what_the_user_chose():
    coordinator = running(weights="uniform")
    coordinator.apply("settings", {"algorithm": "vanvleck", "cooperation": False})
    assert (reloaded(coordinator).adc.gain, reloaded(coordinator).network.weights) == ("auto", "none")
    coordinator.apply("settings", {"algorithm": "dqa-lms", "cooperation": True})
    assert (reloaded(coordinator).adc.gain, reloaded(coordinator).network.weights) == ("fixed", "uniform")


def test_a_new_topology_is_reconnected_around_lost_agents_and_outdates_scheduled_cuts():
    coordinator = running(schedule=[{"at": at, "action": "cut", "link": [at, at + 1]} for at in (2, 4)])
    advance(coordinator, 3)
    coordinator._membership.depart(coordinator._membership.members["agent-01"], "lost")
    coordinator.apply("settings", {"topology": "star"})
    assert coordinator.status.graph.is_connected()
    assert reloaded(coordinator).schedule == ()
    assert (2, "link 2-3 cut") in coordinator.status.events()


def test_new_systems_never_overfill_the_schedule():
    coordinator = running(schedule=[{"at": at + 1, "action": "new-system"} for at in range(MAX_EVENTS)])
    with pytest.raises(InputError, match="schedule is full"):
        coordinator.apply("new-system", {})
    advance(coordinator, 2 * MAX_EVENTS)
    coordinator.apply("new-system", {})
    schedule = reloaded(coordinator).schedule
    assert (len(schedule), schedule[0].at) == (MAX_EVENTS, 2)
    assert schedule[-1].at > 2 * MAX_EVENTS


def test_the_last_agent_cannot_be_killed_even_by_quick_requests():
    killed = []
    coordinator = running(launcher=SimpleNamespace(kill=killed.append), nodes=2)
    coordinator.apply("kill", {"agent": "agent-01"})
    with pytest.raises(InputError, match="last agent"):
        coordinator.apply("kill", {"agent": "agent-02"})
    assert killed == ["agent-01"]


def test_changes_outlive_a_restart_of_the_coordinator():
    coordinator, again = running(), running()
    coordinator.apply("settings", {"bits": 1, "topology": "line"})
    coordinator.checkpoint().write(ResultsFolder(Path()))
    checkpoint = Checkpoint.read(Path())
    assert checkpoint.was_launched_with(again.status.settings)
    again.restore(checkpoint, None)
    assert [each.code for each in again.status.snapshot().run_warnings][:1] == ["run-changed"]
    again.apply("settings", {"algorithm": "dlms"})
    assert (reloaded(again).adc.bits, len(again.status.graph.links)) == (1, 4)


def sampled(view):
    view.sample(next(SAMPLE_TIMES))
    return view.network()


def test_the_prediction_is_for_the_graph_as_it_stands():
    schedule = [{"at": 1, "action": "leave", "agent": 2}, {"at": 2, "action": "cut", "link": [4, 5]}]
    foreseen = dqalms.load_scenario(nodes=5, topology="ring", bits=[8, 1, 8, 7, 6], schedule=schedule)
    coordinator = running(bits=[8, 1, 8, 7, 6])
    coordinator._membership.depart(coordinator._membership.members["agent-02"], "lost")
    coordinator.apply("cut", {"link": ["agent-04", "agent-05"]})
    now = scenario_at(coordinator.status.scenario, coordinator.status.graph, 10)
    assert prediction_for(now).steady_state_msd_db == pytest.approx(
        prediction_for(foreseen).steady_state_msd_db
    )
    view = DashboardView(coordinator)
    shown = wait_until(lambda: sampled(view)["prediction"]["msd_db"], "the prediction")
    assert shown == pytest.approx(prediction_for(now).steady_state_msd_db, abs=0.01)


def test_the_references_are_the_levels_that_such_networks_reach():
    options = {"nodes": 5, "topology": "ring", "bits": 2}
    view = DashboardView(running(**options))
    levels = wait_until(lambda: (now := sampled(view)["references"])["no_cooperation"]["msd_db"] and now)
    for name, change in (("no_cooperation", {"weights": "none"}), ("full_resolution", {"bits": "full"})):
        reached = dqalms.simulate(**options | change, iterations=5000).steady_state_msd_db
        assert levels[name]["msd_db"] == pytest.approx(reached, abs=1.5)


def test_a_replay_in_time_draws_the_same_system_and_a_change_by_hand_ends_it():
    first = running()
    advance(first, 100)
    first.apply("new-system", {})
    again = running()
    again.replay([*first.status.journal.changes, Change(200, "settings", {"bits": 1})])
    for round_, left in ((99, 2), (103, 1)):
        advance(again, round_)
        again._dispatcher.poll(0.0)
        assert again.presentation()["changes_to_replay"] == left
    assert again.status.scenario == first.status.scenario
    again.apply("settings", {"bits": 2})
    advance(again, 300)
    again._dispatcher.poll(0.0)
    assert again.status.scenario.adc.bits == 2


def test_a_change_that_cannot_be_replayed_is_left_out_with_a_warning():
    coordinator = running()
    coordinator.replay([Change(0, "explode"), Change(0, "settings", {"bits": 1})])
    for now in (1.0, 2.0 + REPLAY_TIMEOUT, 3.0 + REPLAY_TIMEOUT):
        coordinator._dispatcher.poll(now)
    assert coordinator.status.scenario.adc.bits == 1
    assert (
        "left out of the replay (no action 'explode'"
        in coordinator.status.snapshot().setup_warnings[0].message
    )


@pytest.mark.parametrize("topology", ["line", "ring", "star", "grid", "complete", "geometric"])
def test_the_talk_finds_two_agents_to_harm_and_the_rest_stay_a_network(topology):
    graph = Graph.of(dqalms.load_scenario(nodes=6, topology=topology))
    victim, faulty = choose_roles(graph)
    mended = graph.with_members(graph.members - {victim})
    rest = Graph(frozenset(link for link in mended.links if faulty not in link), mended.members - {faulty})
    assert len(rest.members) == 4 and rest.is_connected()


def test_a_real_system_cannot_be_replaced_and_is_shown_by_fit():
    coordinator = running(InputInfo("recording", "a.wav", 8000, length=10**6))
    with pytest.raises(InputError, match="real system"):
        coordinator.apply("new-system", {})
    view = DashboardView(coordinator).network()
    assert (view["measure"], view["taps"]["true"], view["prediction"]["msd_db"]) == ("fit", None, None)


@pytest.mark.parametrize(("heard", "end", "mean"), [(490, 490, 0.208), (100, 500, 0.01)])
def test_the_curve_waits_for_a_bad_agent_that_reports_late_but_not_for_one_that_has_stalled(heard, end, mean):
    coordinator = running(sample_rate=50)
    for name in coordinator._membership.members:
        rounds, msd = (heard, 1.0) if name == "agent-03" else (500, 0.01)
        scores = (Scores(0, np.full((rounds, 3), msd).tobytes()),)
        report = Report(round=rounds, scores=scores, estimate=bytes(128))
        coordinator._telemetry.record(name, name, report, coordinator.status.scenario)
    advance(coordinator, 500)
    curve = DashboardView(coordinator).network()["curves"]["recent"]["network"]
    assert curve["iteration"][-1] == end
    assert curve["db"][-1] == pytest.approx(10 * np.log10(mean), abs=0.01)


@pytest.mark.slow
def test_hours_of_history_grow_neither_the_coordinator_nor_the_view():
    coordinator = running(nodes=3)
    view, minutes = DashboardView(coordinator), itertools.count()
    rows = np.random.default_rng(0).random((6000, 3)).tobytes()

    def an_hour_later():
        for minute in itertools.islice(minutes, 60):
            end = 6000 * (minute + 1)
            report = Report(round=end, scores=(Scores(end - 6000, rows),), estimate=bytes(128))
            for name in coordinator._membership.members:
                coordinator._telemetry.record(name, name, report, coordinator.status.scenario)
            advance(coordinator, end)
            for second in range(0, 60, 3):
                coordinator._membership.record_event(f"event {minute % 10}")
                view.sample(60 * minute + second)
            shown = view.network()
        assert MAX_POINTS / 2 < len(shown["curves"]["whole"]["network"]["db"]) <= MAX_POINTS + 1
        assert shown["curves"]["whole"]["network"]["db"][5] == pytest.approx(-3, abs=0.1)
        gc.collect()  # empties the interpreter's free lists
        return tracemalloc.get_traced_memory()[0], len(msgspec.json.encode(shown))

    wait_until(lambda: sampled(view)["prediction"]["msd_db"], "what is loaded only once")
    tracemalloc.start()
    try:
        first, _, third = an_hour_later(), an_hour_later(), an_hour_later()
    finally:
        tracemalloc.stop()
    assert third[0] < first[0] + 100_000
    assert max(first[1], third[1]) < 25_000


def test_a_long_response_is_thinned_without_losing_its_peak():
    response = np.zeros(5000)
    response[4999] = -2
    taps = downsample_taps(response, None)
    assert len(taps["tap"]) <= MAX_TAPS
    assert (taps["tap"][-1], taps["learned"][0][-1]) == (4999, -2)


@pytest.mark.parametrize(
    "options",
    [
        {"topology": "paper"},
        {"topology": "star", "nodes": 9},
        {"topology": "geometric", "nodes": 100},
        {"topology": "line", "nodes": 1},
        {"network": {"edges": [[1, 2], [2, 3], [2, 4], [4, 5]]}},
    ],
)
def test_agents_are_drawn_apart_and_stay_put_when_another_joins(options):
    scenario = dqalms.load_scenario(**options)
    graph, nodes, layout = Graph.of(scenario), scenario.network.nodes, Layout()
    before = layout.places(LayoutRequest(scenario.network, 0, graph.design, nodes))
    after = layout.places(LayoutRequest(scenario.network, 0, graph.with_newcomer(nodes).design, nodes + 1))
    assert np.array_equal(after[:-1], before)
    assert 0 <= after.min() <= after.max() <= 1
    assert min(np.linalg.norm(a - b) for a, b in itertools.combinations(after, 2)) > 0.4 / np.sqrt(nodes)


def test_a_request_that_the_coordinator_did_not_take_in_time_is_never_acted_on(monkeypatch):
    monkeypatch.setattr(call_queue, "REPLY_TIMEOUT", 0.0)
    unattended, done = call_queue.CallQueue(), []
    assert not unattended.is_responsive
    with pytest.raises(call_queue.CoordinatorBusy):
        asyncio.run(unattended.call(lambda: done.append(True)))
    unattended.run_pending(0.0)
    assert not done


def test_many_viewers_share_one_view():
    async def twenty():
        made = itertools.count()
        shared = call_queue.CachedValue(lambda: asyncio.sleep(0, next(made)), 3600)
        first = await asyncio.gather(*(shared.latest() for _ in range(20)))
        shared.expire()
        return first, await shared.latest()

    assert asyncio.run(twenty()) == ([0] * 20, 1)


def test_listening_beyond_loopback_warns_of_plain_http(monkeypatch, caplog):
    caplog.set_level("INFO")
    monkeypatch.setattr("dqalms_coordinator.dashboard.server.serving", lambda *_: contextlib.nullcontext())
    with Page(SimpleNamespace(getsockname=lambda: ("0.0.0.0", 8080)), ()).serve(None):
        said = caplog.text
    assert "Dashboard: http://127.0.0.1:8080/#" in said and "plain HTTP" in said
