"""Test that the manual agrees with the product. `make docs` checks its links as the site has them."""

import ast
import html
import os
import re
import shlex
from pathlib import Path

import click
import pytest
from support import ROOT, command

import dqalms
from dqalms.results.summary import Summary
from dqalms.results.warning_codes import CODES_BY_TOPIC, PAST_EVENT_CODES
from dqalms.scenario.options import OPTIONS
from dqalms.scenario.settings import ENTRY_TYPES, key_types
from dqalms_agent.cli import agent
from dqalms_coordinator.cli import dqalms as command_group

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
SOURCES = [path for top in ("dqalms", "agent", "coordinator") for path in (ROOT / top).rglob("*.py")]
PROGRAMS = {"dqalms": command_group, "dqalms-agent": agent}
CODES = {code for codes in CODES_BY_TOPIC.values() for code in codes}

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())


def links(page):
    return re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text())


def linked_files(page):
    return {(page.parent / file).resolve() for file, _ in links(page)}


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def blocks(page, kinds):
    return re.findall(rf"^```(?:{kinds})\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_links_lead_somewhere_on_a_code_host(page):
    for file, anchor in links(page):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), anchor


def test_the_check_of_links_finds_files_and_anchors():
    assert ("docs/explanations/verdict.md", "limits") in links(ROOT / "README.md")


def test_the_readme_links_every_page_and_some_page_links_every_picture_and_example():
    assert set(PAGES[1:]) - linked_files(ROOT / "README.md") == set()
    files = {*(ROOT / "docs/images").glob("*.png"), *(ROOT / "examples").glob("*.*")}
    assert files.difference(*map(linked_files, PAGES)) == set()


def test_the_pages_that_the_code_names_exist():
    files = [*SOURCES, *(ROOT / "benchmarks").glob("*.py"), *(ROOT / "deploy").iterdir(), *ROOT.glob("*.yml")]
    named = {name for file in files for name in re.findall(r"docs/[\w/-]+\.md", file.read_text())}
    assert len(named) > 10
    assert [name for name in named if not (ROOT / name).exists()] == []


@each_page
def test_a_page_spells_out_its_abbreviations_where_it_first_uses_them(page):
    for short, whole in (("MSD", "mean-square deviation"), ("ADC", "analog-to-digital converter")):
        first = next((line for line in prose(page).splitlines() if short in line and line[0] != "#"), whole)
        assert whole in first.lower()


def test_every_command_in_the_manual_has_valid_options():
    text = "\n".join(block for page in PAGES for block in blocks(page, "sh|bash|console"))
    lines = re.findall(r"^(?:\$ |sudo |.*\| )?(dqalms(?:-agent)? .*)", text, re.MULTILINE)
    assert len(lines) > 50
    for line in lines:
        name, *words = shlex.split(line, comments=True)
        each = PROGRAMS[name]
        if words[0] in each.list_commands(None):
            each = each.get_command(None, words.pop(0))
        each.make_parser(click.Context(each)).parse_args(words)  # raises if an option is unknown


def test_the_examples_on_the_pages_run(capsys):
    (scenario,) = blocks(ROOT / "docs/reference/scenario.md", "toml")
    Path("example.toml").write_text(scenario)
    assert dqalms.simulate("example.toml").steady_state_msd_db < -15
    (program,) = blocks(ROOT / "README.md", "python")
    exec(program, {})
    assert capsys.readouterr().out == program.rpartition("# ")[2]


def test_every_key_of_the_summary_is_on_its_page():
    named = set(re.findall(r"`(\w+)`", (ROOT / "docs/reference/results.md").read_text()))
    assert set(Summary.__struct_fields__) - named == set()


def test_the_library_never_prints():
    for path in (ROOT / "dqalms").rglob("*.py"):
        assert "print" not in {
            node.id for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Name)
        }


def test_the_table_of_warnings_lists_just_the_codes_that_are_given():
    pattern = r'(?:(?:RunWarning|Cause)\(\s*|\bcode ?= ?)"([a-z-]+)"'
    assert {code for path in SOURCES for code in re.findall(pattern, path.read_text())} == CODES
    assert PAST_EVENT_CODES < CODES


@pytest.mark.slow
@pytest.mark.xdist_group("site")
class TestTheBuiltSite:
    @pytest.fixture(scope="class")
    @staticmethod
    def site(tmp_path_factory):
        folder = tmp_path_factory.mktemp("site")
        done = command("mkdocs", "build", "--strict", "--site-dir", folder, cwd=ROOT, env=os.environ)
        assert done.returncode == 0, done.stderr
        return folder

    @staticmethod
    def terms(page):
        found = re.findall(r"<dt>(.*?)</dt>", page.read_text())
        return [html.unescape(re.sub(r"<.*?>", "", term)) for term in found]

    def test_it_lists_every_command_and_option(self, site):
        page = site / "reference/commands.html"
        flags = set(re.findall(r"(?<![\w-])--?[\w-]+", " ".join(self.terms(page))))
        for program, group in PROGRAMS.items():
            commands = {
                f"{program} {name}": group.get_command(None, name) for name in group.list_commands(None)
            }
            for name, each in {program: group, **commands}.items():
                assert f">{name}</h2>" in page.read_text()
                assert {flag for option in each.params for flag in option.opts if flag[0] == "-"} <= flags

    def test_it_lists_every_key_of_a_scenario_and_every_warning(self, site):
        keys = {*key_types(), *(key for table in ENTRY_TYPES.values() for key in key_types(table))}
        assert keys - set(self.terms(site / "reference/scenario.html")) == {*ENTRY_TYPES, "rules", "derived"}
        codes = {f"{code} (past event)" if code in PAST_EVENT_CODES else code for code in CODES}
        assert set(self.terms(site / "reference/warnings.html")) == codes

    def test_it_documents_the_public_api_and_no_private_name(self, site):
        page = site / "reference/python.html"
        text = page.read_text()
        assert self.terms(page) == list(OPTIONS)
        assert set(re.findall(r'id="dqalms\.(\w+)"', text)) == set(dqalms.__all__)
        private = set(dqalms.Result.__dataclass_fields__) - {"scenario"}
        public = {name for name in vars(dqalms.Result) if name[0] != "_"} - private
        named = {*re.findall(r'id="dqalms\.Result\.(\w+)"', text), *re.findall(r"<b><code>(\w+)<", text)}
        assert public - named == set()
        assert private & named == set()

    def test_it_has_no_unfilled_part_and_loads_nothing_from_other_hosts(self, site):
        for page in site.rglob("*.html"):
            text = page.read_text()
            assert "<!-- generated" not in text and "<code>make docs</code> generates" not in text, page
            assert re.findall(r'<(?:script|link|img)[^>]*="(?:https?:)?//', text) == [], page
