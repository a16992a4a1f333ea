"""Test the Compose and Swarm files on a real Docker engine."""

import json

import pytest
from rigs import docker
from rigs.cluster import faults, running
from rigs.watching import WAIT_SECONDS, Watcher
from support import wait_until

pytestmark = [pytest.mark.system, pytest.mark.xdist_group("deploy"), pytest.mark.timeout(900)]


@pytest.fixture(scope="module")
def engine():
    with docker.engine() as engine:
        (engine.clone / "agent" / "stray.token").write_text("must stay out of the image")
        engine.compose("build")
        yield engine


@pytest.fixture
def project(engine):
    yield engine
    print(engine.compose("logs", "--no-color", "--tail=30").stdout)
    engine.compose("down", "--volumes", "--timeout=0")


@pytest.fixture
def watcher(engine):
    return Watcher(engine.machine, "127.0.0.1:8080")


def service(engine, name, kind="compose"):
    """Return a service's containers by their host names, which are also the agents' names."""
    label = "com.docker.compose.service" if kind == "compose" else "com.docker.swarm.service.name"
    return {each["Config"]["Hostname"]: each for each in engine.containers(f"{label}={name}")}


def await_health(engine, containers, health="healthy"):
    wait_until(
        lambda: all(engine.inspect(each)["State"]["Health"]["Status"] == health for each in containers),
        f"containers to be {health}",
        WAIT_SECONDS,
    )


def holds_key(engine, container):
    listing = engine.docker("exec", container["Id"], "find", "/data", "/run", "-name", "key.json")
    return bool(listing.stdout)


def test_compose_converges_scales_survives_faults_and_keeps_its_results(project, watcher):
    project.compose("up", "--detach")
    agents, [coordinator] = service(project, "agent"), service(project, "coordinator").values()
    assert len(agents) == 4
    await_health(project, [coordinator, *agents.values()])
    watcher.learning(agents)

    [binding] = coordinator["NetworkSettings"]["Ports"]["8080/tcp"]
    assert binding["HostIp"] == "127.0.0.1"
    agent = next(iter(agents.values()))
    for container in (coordinator, agent):
        assert project.docker("exec", container["Id"], "id", "-u").stdout == "10001\n"
    assert holds_key(project, coordinator)
    assert not holds_key(project, agent)

    for count in (8, 3):
        project.compose("up", "--detach", "--scale", f"agent={count}")
        agents = service(project, "agent")
        assert len(agents) == count
        status = watcher.learning(agents)
    assert [each["state"] for each in status["agents"] if each["name"] not in agents] == ["left"] * 5

    (_, killed), (cut_name, cut), _ = agents.items()
    project.signal(killed, "KILL")
    wait_until(lambda: project.inspect(killed)["RestartCount"] == 1, "Docker to restart the agent")
    watcher.until(lambda now: now["epoch"] > status["epoch"], "the death to be noticed")
    watcher.learning(agents)

    [network] = cut["NetworkSettings"]["Networks"]
    project.docker("network", "disconnect", network, cut["Id"])
    watcher.state(cut_name, "lost")
    watcher.learning(agents.keys() - {cut_name})
    project.docker("network", "connect", network, cut["Id"])
    before = watcher.learning(agents)

    project.compose("restart", "coordinator")
    after = watcher.learning(agents)
    assert after["iteration"] > before["iteration"]
    assert [project.inspect(each)["RestartCount"] for each in agents.values()] == [1, 0, 0]

    project.compose("stop")
    assert {project.inspect(each)["State"]["ExitCode"] for each in (coordinator, *agents.values())} == {0}
    project.compose("down")
    fetch = f"{' '.join(project.compose_command)} run --rm -T --no-deps coordinator tar -c results | tar -x"
    project.machine.run("bash", "-o", "pipefail", "-c", fetch, cwd=project.clone)
    [results] = (project.clone / "results").iterdir()
    assert json.loads((results / "summary.json").read_text())["steady_state_msd_db"] < -12
    assert (results / "figure.png").exists()
    assert int((results / "curve.csv").read_text().splitlines()[-1].split(",")[0]) > before["iteration"]


def test_a_first_start_with_few_agents_runs_the_chosen_settings_and_shows_a_frozen_agent(project):
    (project.clone / "mine.toml").write_text("[network]\nnodes = 1\n[adc]\nbits = 5\n[system]\ntaps = 3\n")
    settings = {
        "DQALMS_SCENARIO": "./mine.toml",
        "DQALMS_BITS": "4",
        "DQALMS_ALGORITHM": "dlms",
        "DQALMS_OPTIONS": "--seed 7 --step-size 0.03",
        "DQALMS_DASHBOARD_PORT": "8099",
    }
    project.compose("up", "--detach", "--scale", "agent=2", env=settings)
    agents, [coordinator] = service(project, "agent"), service(project, "coordinator").values()
    status = Watcher(project.machine, "127.0.0.1:8099").learning(agents)
    assert (status["algorithm"], [each["bits"] for each in status["agents"]]) == ("dlms", [4, 4])
    ran = project.docker("exec", coordinator["Id"], "sh", "-c", "cat results/*/scenario.toml").stdout
    assert {"taps = 3", "seed = 7", "step_size = 0.03"} <= set(ran.splitlines())
    assert "Dashboard: http://127.0.0.1:8099/#" in project.compose("logs", "coordinator").stdout

    frozen, other = agents.values()
    await_health(project, [frozen, other])
    project.signal(frozen, "STOP")
    await_health(project, [frozen], "unhealthy")
    assert project.inspect(other)["State"]["Health"]["Status"] == "healthy"


def test_the_plugin_override_runs_a_users_rule_in_every_container(project, watcher):
    settings = {"DQALMS_PLUGIN": "./examples/sign_error.py", "DQALMS_ALGORITHM": "sign-error"}
    project.compose(
        "-f", "docker-compose.yml", "-f", "deploy/compose.plugin.yml", "up", "--detach", env=settings
    )
    status = watcher.learning(service(project, "agent"))
    assert (status["algorithm"], faults(status)) == ("sign-error", [])


def results_folders(engine):
    [coordinator] = service(engine, "coordinator").values()
    return engine.docker("exec", coordinator["Id"], "ls", "results").stdout.split()


def test_an_endless_run_outlives_the_engine_and_a_finished_one_is_not_repeated(project, watcher):
    scenario, settings = (
        project.clone / "edited.toml",
        {"DQALMS_SCENARIO": "./edited.toml", "DQALMS_AGENTS": "2"},
    )
    scenario.write_text("[network]\nnodes = 1\n")
    project.compose("up", "--detach", env=settings)
    agents = service(project, "agent")
    before = watcher.learning(agents)
    project.restart()
    assert watcher.learning(agents)["iteration"] > before["iteration"]
    assert len(results_folders(project)) == 1

    # As editors save: a new file takes the old one's place.
    scenario.with_suffix(".new").write_text("iterations = 300\n[network]\nnodes = 2\n")
    scenario.with_suffix(".new").replace(scenario)
    project.compose("restart", "coordinator", env=settings)
    for times in (1, 2):
        wait_until(
            lambda times=times: project.compose("logs", "coordinator").stdout.count("Staying until") == times,
            "the coordinator to stay",
            WAIT_SECONDS,
        )
        assert watcher.until(bool, "an answer")["iteration"] == 300
        await_health(project, [*service(project, "coordinator").values(), *agents.values()])
        assert len(results_folders(project)) == 2
        if times == 1:
            project.restart()


def test_the_fast_image_brings_its_kernels_compiled(project, watcher):
    env = {"DQALMS_FAST": "on", "DQALMS_IMAGE": "dqalms:fast", "DQALMS_AGENTS": "2"}
    project.compose("up", "--detach", "--build", env=env)
    watcher.learning(agents := service(project, "agent"))
    for agent in agents.values():
        project.docker("exec", agent["Id"], "sh", "-c", "grep -qs llvmlite /proc/[0-9]*/maps")
    log = project.compose("logs", "--no-color", env=env).stdout
    assert "Joined" in log and "kernels" not in log and "Numba" not in log


def test_no_layer_of_the_image_holds_a_wheel_that_it_was_built_from(engine):
    layers = engine.docker("history", "--no-trunc", "--format={{.CreatedBy}}", "dqalms:local").stdout
    assert "/opt/dqalms" in layers
    assert "/build" not in layers
    assert "/source" not in layers


def test_the_sound_override_gives_one_agent_the_devices_and_portaudio(project):
    files = ("-f", "docker-compose.yml", "-f", "deploy/compose.sound.yml")
    assert "DQALMS_DEVICE" in project.compose(*files, "config", check=False).stderr
    # A node with the numbers of /dev/null, in a /dev that only this machine sees.
    project.machine.run("mkdir", "dev")
    project.machine.run("mount", "-t", "tmpfs", "tmpfs", "dev")
    project.machine.run("sh", "-c", "mknod -m 660 dev/pcmC0D0c c 1 3 && chgrp 29 dev/pcmC0D0c")
    settings = {"DQALMS_DEVICE": "USB", "DQALMS_SOUND": str(project.machine.folder / "dev")}
    project.compose(*files, "up", "--detach", env=settings)

    [agent] = service(project, "agent").values()
    project.docker("exec", agent["Id"], "sh", "-c", ": </dev/snd/pcmC0D0c")
    wait_until(
        lambda: "Waiting for the card: no sound card 'USB'" in project.docker("logs", agent["Id"]).stderr,
        "the agent to look for its card",
        WAIT_SECONDS,
    )
    assert project.inspect(agent)["State"]["Health"]["Status"] != "healthy"


def test_the_image_holds_no_token_and_no_key(engine):
    search = ("find", "/", "-xdev", "-name", "*.token", "-o", "-name", "key.json")
    assert engine.docker("run", "--rm", "--user=0", "dqalms:local", *search).stdout == ""


def test_the_stack_converges_on_a_swarm_of_one_node_with_the_key_kept_from_the_agents(engine, watcher):
    engine.docker("swarm", "init", "--advertise-addr=127.0.0.1", "--listen-addr=127.0.0.1")
    try:
        node = engine.docker("node", "inspect", "self", "--format={{.ID}}").stdout.strip()
        engine.docker("node", "update", "--label-add", "dqalms=coordinator", node)
        make = "dqalms token --token-file keys/join.token --state-dir keys && tar -c keys"
        engine.machine.run("sh", "-c", f"docker run --rm dqalms:local sh -c '{make}' | tar -x")
        engine.machine.run("docker", "secret", "create", "dqalms_token", "keys/join.token")
        engine.machine.run("docker", "secret", "create", "dqalms_key", "keys/key.json")
        settings = {"DQALMS_IMAGE": "dqalms:local", "DQALMS_AGENTS": "3"}
        engine.docker("stack", "deploy", "--resolve-image=never", "-c", "deploy/stack.yml", "s", env=settings)

        watcher.until(lambda status: len(status["agents"]) >= 3, "the agents to join")
        agents = service(engine, "s_agent", "swarm")
        watcher.learning(agents)
        assert [holds_key(engine, each) for each in service(engine, "s_coordinator", "swarm").values()] == [
            True
        ]
        assert [holds_key(engine, each) for each in agents.values()] == [False] * 3

        before = watcher.learning(agents)
        engine.restart()
        watcher.until(
            lambda status: len(running(status).keys() - agents.keys()) == 3,
            "new agents after the engine's restart",
        )
        assert watcher.learning(service(engine, "s_agent", "swarm"))["iteration"] > before["iteration"]
    finally:
        print(engine.docker("stack", "ps", "--no-trunc", "s", check=False).stdout)
        engine.docker("swarm", "leave", "--force")
