"""Test the alert rules with Prometheus's own promtool."""

import json
import re
import subprocess
from pathlib import Path

import pytest
from support import ROOT, require

pytestmark = pytest.mark.system

RULES = ROOT / "deploy/alerts.yml"
HEALTHY = {
    'up{job="dqalms"}': "1x40",
    'dqalms_warning{code="samples-lost", ongoing="false"}': "1x40",
    "dqalms_last_save_age_seconds": "20x40",
    'dqalms_verdict{verdict="poor"}': "0x40",
    'dqalms_verdict{verdict="good"}': "1x40",
    "dqalms_verdict_age_seconds": "2x40",
    'dqalms_agents{state="running"}': "4x10 3 4x28",  # a restart is no fault
    "dqalms_agent_lost_samples_total": "1x10 50x29",
}
# Each series has a value for each minute, and the fault begins after ten.
FAULTS = [
    ("DqalmsCoordinatorDown", 'up{job="dqalms"}', "1x10 0x29"),
    ("DqalmsNoAgents", 'dqalms_warning{code="no-agents"}', "_x10 1x29"),
    ("DqalmsNotSaving", 'dqalms_warning{code="save-failed"}', "_x10 1x29"),
    ("DqalmsNotSaving", "dqalms_last_save_age_seconds", "0+60x40"),
    ("DqalmsResponsePoor", 'dqalms_verdict{verdict="poor"}', "0x10 1x29"),
    ("DqalmsVerdictOld", "dqalms_verdict_age_seconds", "2x10 2+60x29"),
    ("DqalmsAgentGone", 'dqalms_agents{state="running"}', "4x10 3x29"),
    ("DqalmsAgentFault", 'dqalms_warning{code="sensor-stuck"}', "_x10 1x29"),
    ("DqalmsLosingSamples", "dqalms_agent_lost_samples_total", "0x10 0+600x29"),
]


def case(series, alerts):
    firing = [{"labels": f'{{alertname="{name}"}}', "value": 1} for name in alerts]
    query = 'count by (alertname) (ALERTS{alertstate="firing"})'
    return {
        "interval": "1m",
        "input_series": [{"series": name, "values": values} for name, values in series.items()],
        "promql_expr_test": [{"expr": query, "eval_time": "38m", "exp_samples": firing}],
    }


def test_each_alert_fires_on_its_own_fault_and_none_on_a_healthy_network():
    require("promtool")
    assert {name for name, *_ in FAULTS} == set(re.findall(r"alert: (\w+)", RULES.read_text()))
    cases = [case(HEALTHY, []), *(case(HEALTHY | {name: values}, [alert]) for alert, name, values in FAULTS)]
    Path("cases.json").write_text(json.dumps({"rule_files": [str(RULES)], "tests": cases}))
    for words in (["check", "rules", RULES], ["test", "rules", "cases.json"]):
        done = subprocess.run(["promtool", *words], capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
