"""The docs' examples as written there, and their tables against the code."""

import re
import shlex
import subprocess

import pytest

from implantlab.protocol import examples
from server.config import Config
from tests.labs import IMPLANTLAB, ROOT, environment


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text(encoding="utf-8")


def code(name, language):
    return re.findall(rf"```{language}\n(.*?)```", page(name), re.DOTALL)


@pytest.fixture
def desk(ada, tmp_path, monkeypatch):
    """The reader's folder and environment."""
    variables = {"IMPLANTLAB_URL": ada.url, "IMPLANTLAB_TOKEN": ada.token, "no_proxy": "127.0.0.1"}
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "boluses.yaml").write_text(code("protocols", "yaml")[0], encoding="utf-8")
    return variables


def test_the_protocols_on_the_page_and_the_shipped_ones_suit_their_rigs(ada):
    shipped = ada.ok("GET", "/protocols/examples")
    for text in (*code("protocols", "yaml"), *(example["source"] for example in shipped)):
        assert ada.ok("POST", "/protocols/check", {"protocol": text})["duration_s"] > 0
    listed = re.findall(
        r"^\| `([a-z-]+)` \| `\w+` \|", page("protocols").split("## The papers")[1], re.MULTILINE
    )
    assert sorted(listed) == sorted(examples())


def test_the_scripts_run(desk, tmp_path):
    names = {}
    for script in (*code("protocols", "python"), *code("analysis", "python")):
        exec(script, names)
    assert names["run"].info["results"]["rows"][0]["electrode.slope"] == pytest.approx(100e-12, rel=0.05)
    assert (tmp_path / "boluses.edf").stat().st_size > 70 * 976 * 2
    assert names["alpha_hz"] == pytest.approx(11, abs=0.6)
    assert names["event"].label == "crossing"


def test_the_tutorials_script_prints_what_the_page_says(desk, tmp_path, capsys):
    (script,) = code("tutorial", "python")
    exec(script, {})
    assert f"It prints `{capsys.readouterr().out.splitlines()[-1]}`" in page("tutorial")
    assert b"brown-out" in (tmp_path / "first.edf").read_bytes()


def test_the_shell_commands_run(desk, ada):
    (script,) = code("protocols", "sh")
    script = script.replace("implantlab run", f"{shlex.join(IMPLANTLAB)} run")
    done = subprocess.run(["sh", "-e"], input=script, capture_output=True, text=True, env=environment(**desk))
    assert (done.returncode, "lasts 70 s" in done.stdout) == (0, True), done.stderr
    assert ada.ok("GET", "/runs", rig="pattern")["total"] == 1


def test_the_clients_examples_run(desk, tmp_path, capsys):
    for script in code("client", "python"):
        exec(script, {})
    assert (tmp_path / "bolus.edf").exists()
    assert (tmp_path / "crosstalk.png").exists()
    assert float(re.search(r"(\d+) µV rms", capsys.readouterr().out)[1]) == pytest.approx(35, abs=8)


def test_the_curl_session_runs(desk, ada, tmp_path):
    (script,) = code("api", "sh")
    done = subprocess.run(
        ["bash", "-e"], input=script, capture_output=True, text=True, env=environment(**desk)
    )
    assert done.returncode == 0, done.stdout
    assert b"looks good" in (tmp_path / "first.edf").read_bytes()
    assert ada.ok("GET", "/rigs/multimodal")["holder"] is None


def test_every_option_is_documented_with_its_default():
    rows = dict(re.findall(r"^\| `([A-Z_]+)` \|([^|]*)\|", page("configuration"), re.MULTILINE))
    assert set(rows) == {name.upper() for name in Config.model_fields}
    for name, field in Config.model_fields.items():
        if isinstance(field.default, int | float | str):
            assert rows[name.upper()].strip() == f"`{field.default}`"


def test_every_link_leads_somewhere_and_the_manual_lists_every_page():
    broken = []
    for source in (ROOT / "README.md", *(ROOT / "docs").rglob("*.md")):
        for path, anchor in re.findall(
            r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", source.read_text(encoding="utf-8")
        ):
            target = source.parent / path if path else source
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE) if anchor else []
            anchors = [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
            generated = target.parent.name == "reference"  # The manual's build checks their anchors.
            if not target.exists() or (anchor and anchor not in anchors and not generated):
                broken.append(f"{source.name}: {path}#{anchor}")
    assert not broken
    listed = re.findall(r"[\w/-]+\.md", (ROOT / "mkdocs.yml").read_text(encoding="utf-8"))
    pages = [path.relative_to(ROOT / "docs").as_posix() for path in (ROOT / "docs").rglob("*.md")]
    assert sorted(listed) == sorted(pages), "Each page needs a line under nav in mkdocs.yml."
