"""A pytest plug-in: with --fail-on-skip, a test that skips fails, unless its reason is listed here."""

import pytest

# Each reason for a skip that is accepted in a complete run, and why it is accepted.
ACCEPTED = {
    "this clone is shallow": "A hosted runner may fetch only the last commit, without the earlier releases.",
}


def pytest_addoption(parser):
    parser.addoption("--fail-on-skip", action="store_true", help="Fail a test that skips; see skips.py.")


def _fail_if_skipped(report, config):
    if report.skipped and config.getoption("fail_on_skip"):
        reason = report.longrepr[2] if isinstance(report.longrepr, tuple) else str(report.longrepr)
        if not any(accepted in reason for accepted in ACCEPTED):
            report.outcome = "failed"
            report.longrepr = f"{reason}\nThis run allows only the skips that tests/skips.py lists."
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport(item):
    return _fail_if_skipped((yield), item.config)


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report(collector):
    return _fail_if_skipped((yield), collector.config)
