"""The controls and the view, on a coordinator whose agents are only names: no process, no clock."""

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
from dqalms.loading.building import gather
from dqalms.network.graph import Graph
from dqalms.network.standing import as_it_stands
from dqalms.results.outcome import agent_name
from dqalms.scenario.schema import MAX_EVENTS
from dqalms.scenario.settings import to_toml
from dqalms.signals.source import InputInfo
from dqalms.theory.prediction import prediction_for
from dqalms.wire.messages import Hello, Report, Scores
from dqalms_coordinator.cli.page import Page
from dqalms_coordinator.dashboard import desk
from dqalms_coordinator.dashboard.controls import Controls
from dqalms_coordinator.dashboard.layout import Layout, Plan
from dqalms_coordinator.dashboard.lectern import PATIENCE, Lectern
from dqalms_coordinator.dashboard.series import MAX_POINTS, MAX_TAPS, thinned_taps
from dqalms_coordinator.dashboard.talk import cast
from dqalms_coordinator.dashboard.view import View
from dqalms_coordinator.hub.hub import Hub
from dqalms_coordinator.hub.journal import Change
from dqalms_coordinator.hub.starting import new_membership
from dqalms_coordinator.store.checkpoint import Checkpoint
from dqalms_coordinator.store.folder import Folder

SIMULATED = InputInfo()


def join(hub, index, info=SIMULATED):
    name = agent_name(index)
    return hub.membership.hello(Hello(b"", name, name, 1, 1, input=info), bytes(32), "", 0.0)


def advance(hub, round_):
    for member in hub.membership.present():
        hub.membership.heard(member, 0.0, "running", round_)
    hub.membership.tick(0.0)


def running_hub(info=SIMULATED, **options):
    settings = gather(None, {"mode": "live", "nodes": 5, "topology": "ring"} | options)
    hub = Hub(new_membership(settings, 3.0), settings, SimpleNamespace(dropped=Counter()), None)
    for index in range(settings["network.nodes"]):
        join(hub, index, info)
    advance(hub, 0)
    advance(hub, 0)
    return hub


def reloaded(hub):
    Path("scenario.toml").write_text(to_toml(hub.membership.scenario))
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
        ("settings", {"algorithm": "vanvleck", "gain": "fixed"}, "needs auto gain"),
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
    hub = running_hub()
    before = msgspec.json.encode(Checkpoint.of(hub, "", {}))
    with pytest.raises(InputError, match=reason):
        Lectern(hub).apply(action, request_)
    assert msgspec.json.encode(Checkpoint.of(hub, "", {})) == before
    assert not hub.overview.changed and hub.overview.journal is None


def test_a_setting_for_one_agent_leaves_the_others_alone_even_those_who_joined_later():
    hub = running_hub(nodes=20, topology="paper", step_size=[0.01, 0.02] * 10)
    join(hub, 20)
    Controls(hub).apply("settings", {"agent": "agent-01", "bits": 1, "step_size": 0.1})
    scenario = reloaded(hub)
    assert scenario == hub.membership.scenario
    assert scenario.each("adc.bits", [0, 1, 20]) == [1, 3, 3]
    assert scenario.each("algorithm.step_size", [0, 1, 20]) == [0.1, 0.02, 0.01]


def test_gain_and_weights_return_to_what_the_user_chose():
    hub = running_hub(weights="uniform")
    controls = Controls(hub)
    controls.apply("settings", {"algorithm": "vanvleck", "cooperation": False})
    assert (reloaded(hub).adc.gain, reloaded(hub).network.weights) == ("auto", "none")
    controls.apply("settings", {"algorithm": "dqa-lms", "cooperation": True})
    assert (reloaded(hub).adc.gain, reloaded(hub).network.weights) == ("fixed", "uniform")


def test_a_new_topology_is_mended_around_the_lost_and_outdates_scheduled_cuts():
    hub = running_hub(schedule=[{"at": at, "action": "cut", "link": [at, at + 1]} for at in (2, 4)])
    advance(hub, 3)
    hub.membership.depart(hub.membership.members["agent-01"], "lost")
    Controls(hub).apply("settings", {"topology": "star"})
    assert hub.membership.graph.is_connected()
    assert reloaded(hub).schedule == ()
    assert (2, "link 2-3 cut") in hub.overview.events()


def test_new_systems_never_overfill_the_schedule():
    hub = running_hub(schedule=[{"at": at + 1, "action": "new-system"} for at in range(MAX_EVENTS)])
    with pytest.raises(InputError, match="schedule is full"):
        Controls(hub).apply("new-system", {})
    advance(hub, 2 * MAX_EVENTS)
    Controls(hub).apply("new-system", {})
    schedule = reloaded(hub).schedule
    assert (len(schedule), schedule[0].at) == (MAX_EVENTS, 2)
    assert schedule[-1].at > 2 * MAX_EVENTS


def test_the_last_agent_is_spared_even_when_kills_come_faster_than_deaths():
    hub, killed = running_hub(nodes=2), []
    hub.launcher = SimpleNamespace(kill=killed.append)
    controls = Controls(hub)
    controls.apply("kill", {"agent": "agent-01"})
    with pytest.raises(InputError, match="last agent"):
        controls.apply("kill", {"agent": "agent-02"})
    assert killed == ["agent-01"]


def test_changes_outlive_a_restart_of_the_coordinator():
    hub, again = running_hub(), running_hub()
    launched = hub.settings
    Controls(hub).apply("settings", {"bits": 1, "topology": "line"})
    Checkpoint.of(hub, "", launched).write(Folder(Path()))
    checkpoint = Checkpoint.read(Path())
    assert checkpoint.was_launched_with(again.settings)
    checkpoint.restore(again, 0.0)
    assert again.overview.changed
    Controls(again).apply("settings", {"algorithm": "dlms"})
    assert (reloaded(again).adc.bits, len(again.membership.graph.links)) == (1, 4)


def test_the_prediction_is_for_the_graph_as_it_stands():
    schedule = [{"at": 1, "action": "leave", "agent": 2}, {"at": 2, "action": "cut", "link": [4, 5]}]
    foreseen = dqalms.load_scenario(nodes=5, topology="ring", bits=[8, 1, 8, 7, 6], schedule=schedule)
    hub = running_hub(bits=[8, 1, 8, 7, 6])
    hub.membership.depart(hub.membership.members["agent-02"], "lost")
    Controls(hub).apply("cut", {"link": ["agent-04", "agent-05"]})
    now = as_it_stands(hub.membership.scenario, hub.membership.graph, 10)
    assert prediction_for(now).steady_state_msd_db == pytest.approx(
        prediction_for(foreseen).steady_state_msd_db
    )
    view = View(hub)
    shown = wait_until(lambda: view.network()["prediction"]["msd_db"], "the prediction")
    assert shown == pytest.approx(prediction_for(now).steady_state_msd_db, abs=0.01)


def test_the_references_are_the_levels_that_such_networks_reach():
    options = {"nodes": 5, "topology": "ring", "bits": 2}
    view = View(running_hub(**options))
    levels = wait_until(lambda: (now := view.network()["references"])["no_cooperation"]["msd_db"] and now)
    for name, change in (("no_cooperation", {"weights": "none"}), ("full_resolution", {"bits": "full"})):
        reached = dqalms.simulate(**options | change, iterations=5000).steady_state_msd_db
        assert levels[name]["msd_db"] == pytest.approx(reached, abs=1.5)


def test_a_replay_in_time_draws_the_same_system_and_a_change_by_hand_ends_it():
    first = running_hub()
    advance(first, 100)
    Lectern(first).apply("new-system", {})
    again = running_hub()
    lectern = Lectern(again, [*first.overview.journal.changes, Change(200, "settings", {"bits": 1})])
    for round_, left in ((99, 2), (103, 1)):
        advance(again, round_)
        lectern.tend(0.0)
        assert lectern.status()["changes_to_replay"] == left
    assert again.membership.scenario == first.membership.scenario
    lectern.apply("settings", {"bits": 2})
    advance(again, 300)
    lectern.tend(0.0)
    assert again.membership.scenario.adc.bits == 2


def test_a_change_that_cannot_be_replayed_is_left_out_with_a_warning():
    hub = running_hub()
    lectern = Lectern(hub, [Change(0, "explode"), Change(0, "settings", {"bits": 1})])
    for now in (1.0, 2.0 + PATIENCE, 3.0 + PATIENCE):
        lectern.tend(now)
    assert hub.membership.scenario.adc.bits == 1
    assert "left out of the replay (no action 'explode'" in hub.overview.notes[0]


@pytest.mark.parametrize("topology", ["line", "ring", "star", "grid", "complete", "geometric"])
def test_the_talk_finds_two_agents_to_harm_and_the_rest_stay_a_network(topology):
    graph = Graph.of(dqalms.load_scenario(nodes=6, topology=topology))
    victim, faulty = cast(graph)
    mended = graph.with_members(graph.members - {victim})
    rest = Graph(frozenset(link for link in mended.links if faulty not in link), mended.members - {faulty})
    assert len(rest.members) == 4 and rest.is_connected()


def test_a_real_system_cannot_be_replaced_and_is_shown_by_fit():
    hub = running_hub(InputInfo("recording", "a.wav", 8000, length=10**6))
    with pytest.raises(InputError, match="real system"):
        Controls(hub).apply("new-system", {})
    view = View(hub).network()
    assert (view["measure"], view["taps"]["true"], view["prediction"]["msd_db"]) == ("fit", None, None)


@pytest.mark.parametrize(("heard", "end", "mean"), [(490, 490, 0.208), (100, 500, 0.01)])
def test_the_curve_waits_for_a_bad_agent_that_reports_late_but_not_for_one_that_has_stalled(heard, end, mean):
    hub = running_hub(sample_rate=50)
    for name in hub.membership.members:
        rounds, msd = (heard, 1.0) if name == "agent-03" else (500, 0.01)
        scores = (Scores(0, np.full((rounds, 3), msd).tobytes()),)
        report = Report(round=rounds, scores=scores, estimate=bytes(128))
        hub.telemetry.record(name, name, report, hub.membership.scenario)
    advance(hub, 500)
    curve = View(hub).network()["curves"]["recent"]["network"]
    assert curve["iteration"][-1] == end
    assert curve["db"][-1] == pytest.approx(10 * np.log10(mean), abs=0.01)


def test_hours_of_history_grow_neither_the_coordinator_nor_the_view():
    hub = running_hub(nodes=3)
    view, minutes = View(hub), itertools.count()
    rows = np.random.default_rng(0).random((6000, 3)).tobytes()

    def an_hour_later():
        for minute in itertools.islice(minutes, 60):
            end = 6000 * (minute + 1)
            report = Report(round=end, scores=(Scores(end - 6000, rows),), estimate=bytes(128))
            for name in hub.membership.members:
                hub.telemetry.record(name, name, report, hub.membership.scenario)
            advance(hub, end)
            for second in range(0, 60, 3):
                hub.membership.note(f"event {minute % 10}")
                view.sample(60 * minute + second)
            shown = view.network()
        assert MAX_POINTS / 2 < len(shown["curves"]["whole"]["network"]["db"]) <= MAX_POINTS + 1
        assert shown["curves"]["whole"]["network"]["db"][5] == pytest.approx(-3, abs=0.1)
        gc.collect()  # empties the interpreter's free lists
        return tracemalloc.get_traced_memory()[0], len(msgspec.json.encode(shown))

    wait_until(lambda: view.network()["prediction"]["msd_db"], "what is loaded only once")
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
    taps = thinned_taps(response, None)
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
    before = layout.places(Plan(scenario.network, 0, graph.design, nodes))
    after = layout.places(Plan(scenario.network, 0, graph.with_newcomer(nodes).design, nodes + 1))
    assert np.array_equal(after[:-1], before)
    assert 0 <= after.min() <= after.max() <= 1
    assert min(np.linalg.norm(a - b) for a, b in itertools.combinations(after, 2)) > 0.4 / np.sqrt(nodes)


def test_a_question_that_the_hub_did_not_take_in_time_is_never_acted_on(monkeypatch):
    monkeypatch.setattr(desk, "PATIENCE", 0.0)
    unattended, done = desk.Desk(), []
    assert not unattended.is_attended
    with pytest.raises(desk.Busy):
        asyncio.run(unattended.ask(lambda: done.append(True)))
    unattended.attend(0.0)
    assert not done


def test_many_viewers_share_one_view():
    async def twenty():
        made = itertools.count()
        shared = desk.Shared(lambda: asyncio.sleep(0, next(made)), 3600)
        first = await asyncio.gather(*(shared.latest() for _ in range(20)))
        shared.expire()
        return first, await shared.latest()

    assert asyncio.run(twenty()) == ([0] * 20, 1)


def test_listening_beyond_loopback_warns_of_plain_http(monkeypatch, capsys):
    monkeypatch.setattr("dqalms_coordinator.dashboard.server.serving", lambda *_: contextlib.nullcontext())
    with Page(SimpleNamespace(getsockname=lambda: ("0.0.0.0", 8080)), ()).showing(None) as link:
        assert link.startswith("http://127.0.0.1:8080/#")
    assert "plain HTTP" in capsys.readouterr().err
