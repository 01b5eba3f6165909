import re

from playwright.sync_api import expect


def test_a_fault_is_shown_at_its_line_and_the_mended_protocol_queues_and_is_cancelled(tab, ada):
    protocol = "name: Mine\nrig: pattern\nsteps:\n  - wait_s: 1\n  - set: {potential: {rate_hz: %d}}\n"
    tab.expect_faults("422")
    tab.open("protocols").field("Protocol").fill(protocol % -5)
    expect(tab.field("Protocol")).to_have_accessible_description(re.compile("rate_hz is -5.*Go to line 5"))
    expect(tab.button("Run")).to_be_disabled()

    tab.field("Protocol").fill(protocol % 5)
    tab.page.reload()
    tab.sees("Ready for pattern: 1 s")
    ada.take("pattern")
    tab.click("Run")
    tab.sees("Number 1 in the queue")
    tab.click("Cancel")
    tab.click("Cancel run")
    expect(tab.page.get_by_role("status").first).to_have_text("Cancelled")
    tab.link("All runs").click()
    expect(tab.page.get_by_role("row", name="Mine")).to_contain_text("Cancelled")


def test_an_example_runs_at_one_click_and_gives_a_table_a_plot_and_a_session_to_calibrate(tab):
    tab.open("protocols").click("Run Dopamine calibration with EEG")
    expect(tab.page.get_by_role("status").first).to_have_text("Complete")
    expect(tab.page.get_by_role("row", name="plateau")).to_have_count(5)
    expect(tab.page.get_by_role("img", name="Plot of current")).to_be_visible()
    assert "electrode.slope" in tab.download(tab.link("Download CSV")).path().read_text("utf-8-sig")

    tab.link("Session 1").click()
    tab.panel("Analysis")
    tab.field("Kind of analysis").select_option("Calibration")
    tab.click("Analyse")
    expect(tab.page.get_by_role("table").filter(has_text="Sensitivity")).to_contain_text(
        re.compile(r"(9[5-9]|10[0-4])[.\d]* pA/µM")
    )
    tab.panel("Settings")
    tab.sees("Chemistry beaker")
