"""Test that the manual agrees with the product."""

import ast
import re

import msgspec
import pytest
from support import ROOT

import dqalms
from dqalms.results.warnings import PAST_EVENT_CODES
from dqalms_agent.cli import agent
from dqalms_coordinator.cli import COMMANDS
from dqalms_coordinator.cli import dqalms as command_group

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
MANUAL = "\n".join(page.read_text() for page in PAGES)


def links(page):
    return re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text())


def anchors(page):
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in links(page):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), anchor


def test_the_check_of_links_finds_files_and_anchors():
    assert ("docs/network.md", "membership") in links(ROOT / "README.md")


def test_every_command_option_and_public_name_is_in_the_manual():
    commands = [agent, *(command_group.get_command(None, name) for name in COMMANDS)]
    commands += [agent.get_command(None, name) for name in agent.list_commands(None)]
    options = [(*parameter.opts, *parameter.secondary_opts) for each in commands for parameter in each.params]
    flags = set(re.findall(r"(?<![\w-])--?[\w-]+", MANUAL))  # whole words: --delay is not --d
    assert [names for names in options if names[0][0] == "-" and flags.isdisjoint(names)] == []
    assert set(COMMANDS) <= set(re.findall(r"dqalms (\w+)", MANUAL))
    assert set(dqalms.__all__) <= set(re.findall(r"`(\w+)", (ROOT / "docs/python.md").read_text()))


def test_the_examples_on_the_pages_run(tmp_path, capsys):
    (scenario,) = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/scenario.md").read_text(), re.DOTALL)
    (tmp_path / "example.toml").write_text(scenario)
    assert dqalms.simulate("example.toml").steady_state_msd_db < -15
    (program,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL)
    exec(program, {})
    levels, taps = capsys.readouterr().out.splitlines()
    assert float(levels.split()[0]) == pytest.approx(float(levels.split()[1]), abs=1)
    assert list(map(float, taps.strip("[]").split())) == pytest.approx([0.8, -0.4, 0.2], abs=0.05)


def test_every_page_picture_and_example_is_linked():
    linked = {(page.parent / file).resolve() for page in PAGES for file, _ in links(page)}
    files = {*PAGES[1:], *(ROOT / "docs/images").glob("*.png"), *(ROOT / "examples").glob("*.*")}
    assert files - linked == set()


@pytest.mark.parametrize("page", [PAGES[0], *(ROOT / "docs/guides").glob("*.md")], ids=lambda page: page.name)
def test_a_page_for_newcomers_spells_out_its_abbreviations(page):
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL).lower()
    for short, whole in (("msd", "mean-square deviation"), ("adc", "analog-to-digital converter")):
        first = next((line for line in prose.splitlines() if short in line), whole)
        assert whole in first


def test_every_key_of_a_scenario_is_on_its_page():
    named = set(re.findall(r"`([\w.]+)`", (ROOT / "docs/scenario.md").read_text()))
    keys = set()
    for name, value in msgspec.structs.asdict(dqalms.load_scenario()).items():
        keys |= {f"{name}.{key}" for key in getattr(value, "__struct_fields__", ())} or {name}
    assert keys - named == set()


def test_the_python_page_names_all_that_a_result_adds():
    names = {name for name in vars(dqalms.Result) if name[0] != "_"} - set(dqalms.Result.__dataclass_fields__)
    assert names <= set(re.findall(r"`(\w+)", (ROOT / "docs/python.md").read_text()))


def test_the_library_never_prints():
    for path in (ROOT / "dqalms").rglob("*.py"):
        assert "print" not in {
            node.id for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Name)
        }


def test_the_warnings_page_lists_just_the_codes_that_are_given():
    sources = (path for top in ("dqalms", "agent", "coordinator") for path in (ROOT / top).rglob("*.py"))
    given = {
        code
        for path in sources
        for code in re.findall(r'(?:(?:RunWarning|Cause)\(\s*|\bcode ?= ?)"([a-z-]+)"', path.read_text())
    }
    page = (ROOT / "docs/warnings.md").read_text()
    assert set(re.findall(r"^\| `([a-z-]+)`", page, re.MULTILINE)) == given
    assert set(re.findall(r"^\| `([a-z-]+)` †", page, re.MULTILINE)) == PAST_EVENT_CODES
