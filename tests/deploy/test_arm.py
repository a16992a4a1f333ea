"""Test an agent on emulated 64-bit ARM, in one network with agents on this machine's processor."""

import json

import numpy as np
import pytest
from rigs import supplies
from rigs.machine import Machine
from support import BIN, summary, vector, wait_until

pytestmark = [pytest.mark.system, pytest.mark.xdist_group("deploy"), pytest.mark.timeout(900)]

SCENARIO = ("--nodes=3", "--topology=line", "--iterations=400", "--seed=5")


def test_an_arm_agent_from_wheels_converges_with_the_others_to_the_simulators_numbers(tmp_path):
    root = supplies.arm_debian()
    emulated = (
        "env",
        "PYTHONPATH=/opt/site",
        "chroot",
        root,
        "/usr/bin/qemu-aarch64-static",
        "/usr/bin/python3",
    )
    token = root / "tmp" / "token"
    with Machine(tmp_path / "machine") as machine:
        assert machine.run(*emulated, "-c", "import os; print(os.uname().machine)").stdout == "aarch64\n"
        serve = ("serve", "--listen=127.0.0.1:7700", f"--token-file={token}", "--timeout=120", "--out=out")
        coordinator = machine.start("serve", BIN / "dqalms", *serve, *SCENARIO)
        wait_until(token.exists, "the token")
        join = ("--coordinator=127.0.0.1", f"--token-file={token}")
        for name in ("a", "c"):
            machine.start(name, BIN / "dqalms-agent", *join, f"--name={name}")
        # In the middle of the line, so that all that the ends learn from each other passes through it.
        arm = (
            "/opt/site/bin/dqalms-agent",
            join[0],
            "--token-file=/tmp/token",
            "--state-dir=/tmp/b",
            "--name=b",
        )
        machine.run(*emulated, *arm)
        assert coordinator.wait(120) == 0

    served = json.loads((machine.folder / "out" / "summary.json").read_text())
    assert [(agent["name"], agent["rounds"]) for agent in served["agents"]] == [(name, 400) for name in "abc"]
    assert served["steady_state_msd_db"] < -15
    simulated = summary("simulate", *SCENARIO)
    np.testing.assert_allclose(vector(served["estimate"]), vector(simulated["estimate"]), rtol=0, atol=1e-9)
