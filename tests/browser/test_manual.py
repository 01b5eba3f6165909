"""The manual as the lab serves it. `make manual` builds it, strictly."""

import re
import subprocess
import sys
from importlib.metadata import packages_distributions, requires

import pytest
import typer.main
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from playwright.sync_api import expect

from hatch_build import REFERENCE_IMPORTS
from server.api.pages import STATIC
from server.cli.app import app
from tests.labs import ROOT, environment

MANUAL = STATIC / "manual"


@pytest.fixture(autouse=True)
def _built():
    assert (MANUAL / "index.html").is_file(), "The manual has not been built. Run `make manual`."


def test_a_stranger_reads_and_searches_it_under_the_labs_policy_with_no_other_host(new_tab):
    tab = new_tab().open("")
    tab.page.goto(tab.url + tab.link("Manual").get_attribute("href"))
    tab.page.get_by_role("textbox", name="Search").press_sequentially("to_mne")
    tab.page.locator(".md-search-result a[href*='reference/recordings']").first.click()
    expect(tab.page.get_by_role("heading", level=1)).to_contain_text("Recordings and files")
    assert tab.page.request.get(f"{tab.url}/manual/no-such-page/").status == 404


def test_no_page_has_what_the_policy_forbids_or_markdown_that_was_not_understood():
    faults = r'<script>|<style| style="|src="https?:|<link [^>]*href="https?:|<!-- generated|\|---|^:::|^```'
    pages = {path.parent.name: path.read_text("utf-8") for path in MANUAL.rglob("*.html")}
    prose = {name: re.sub(r"<pre.*?</pre>", "", text, flags=re.DOTALL) for name, text in pages.items()}
    found = {name: re.findall(faults, text, re.MULTILINE) for name, text in prose.items()}
    assert len(found) > 50
    assert {name: each for name, each in found.items() if each} == {}


def test_the_reference_has_every_command_and_flag():
    page = (MANUAL / "reference" / "commands" / "index.html").read_text("utf-8")
    for name, command in typer.main.get_command(app).commands.items():
        assert f"implantlab {name}" in page
        for each in getattr(command, "commands", {name: command}).values():
            assert [flag for one in each.params for flag in one.opts if flag not in page] == []


def test_a_wheels_build_asks_for_all_that_the_reference_imports():
    """pip builds in an environment of its own, which has only what the hook names."""
    script = (
        "import sys; before = set(sys.modules); from manual import reference\n"
        "reference.commands(); reference.protocol(); print(*set(sys.modules) - before)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, env=environment(), text=True)
    owners = packages_distributions()
    used = {canonicalize_name(name) for module in loaded.split() for name in owners.get(module, ())}
    asked = list(REFERENCE_IMPORTS)
    for name in asked:
        needs = (Requirement(each) for each in requires(name) or ())
        asked += {canonicalize_name(n.name) for n in needs if not n.marker or n.marker.evaluate()} - {*asked}
    assert "pydantic" in used
    assert used - {*asked, "implantlab"} == set()
