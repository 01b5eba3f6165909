"""Checks of the manual as a lab serves it. They run on the wheel's, so that the tests build it only once."""

import re

import typer.main
from playwright.sync_api import expect

from server.cli.app import app
from tests.browser.driving import Tab

_FORBIDDEN = r'<script>|<style| style="|src="https?:|<link [^>]*href="https?:'
_NOT_UNDERSTOOD = r"<!-- generated|\|---|^:::|^```"


def read_the_manual(lab, browser, folder):
    """`folder` holds the pages that `lab` serves."""
    _search_as_a_stranger(lab, browser)
    pages = {
        path.parent.relative_to(folder).as_posix(): path.read_text("utf-8") for path in folder.rglob("*.html")
    }
    assert len(pages) > 50
    for name, text in pages.items():
        prose = re.sub(r"<pre.*?</pre>", "", text, flags=re.DOTALL)
        assert not re.findall(f"{_FORBIDDEN}|{_NOT_UNDERSTOOD}", prose, re.MULTILINE), name
    _has_every_command_and_flag(pages["reference/commands"])


def _search_as_a_stranger(lab, browser):
    """The tab fails on a request to another host, and on what the lab's content security policy blocks."""
    with Tab(browser, lab.url) as tab:
        tab.page.goto(tab.url + tab.open("").link("Manual").get_attribute("href"))
        tab.page.get_by_role("textbox", name="Search").press_sequentially("check_contract")
        tab.page.locator(".md-search-result a[href*='reference/extending']").first.click()
        expect(tab.page.get_by_role("heading", level=1)).to_contain_text("Drivers, implants and analyses")
        assert tab.page.request.get(f"{tab.url}/manual/no-such-page/").status == 404


def _has_every_command_and_flag(page):
    for name, command in typer.main.get_command(app).commands.items():
        assert f"implantlab {name}" in page
        for each in getattr(command, "commands", {name: command}).values():
            assert [flag for one in each.params for flag in one.opts if flag not in page] == []
