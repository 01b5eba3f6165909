import os
import socket
import sys
from subprocess import CompletedProcess

import pytest

from server.cli import main
from server.errors import Invalid
from tests.labs import PASSWORD, Person, ProcessLab, environment, implantlab


@pytest.fixture
def command(monkeypatch, capsys):
    """Like `implantlab`, but in this process, which is quicker. `serve` needs a process of its own."""

    def run(*arguments, **variables):
        capsys.readouterr()
        with monkeypatch.context() as patch:
            patch.setattr(os, "environ", environment(**variables))
            patch.setattr(sys, "argv", ["implantlab", *map(str, arguments)])
            with pytest.raises(SystemExit) as ended:
                main()
        out, err = capsys.readouterr()
        if isinstance(code := ended.value.code, str):
            return CompletedProcess(arguments, 1, out, f"{err}{code}\n")
        return CompletedProcess(arguments, code, out, err)

    return run


def one_line(result):
    """The whole of what a failed command said."""
    assert (result.returncode, result.stdout) == (1, "")
    (line,) = result.stderr.splitlines()
    return line


def test_the_first_start_prints_a_link_that_makes_the_admin_and_the_next_does_not(tmp_path):
    with ProcessLab(tmp_path) as lab:
        code = lab.setup_link().rpartition("/")[2]
        account = lab.stranger().ok("POST", "/auth/join", {"code": code, "name": "pi", "password": PASSWORD})
        assert account["role"] == "admin"
        assert "Another implantlab" in one_line(implantlab("serve", "--port", 0, "--data-dir", lab.data_dir))
        lab.restart()
        lab.stop()
        assert "".join(lab.output).count("/#/setup/") == 1


def test_a_port_in_use_gets_one_line(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert f"Port {port} is in use" in one_line(
            implantlab("serve", "--port", port, "--data-dir", tmp_path)
        )


def test_a_data_folder_that_cannot_be_written_gets_one_line(tmp_path):
    (tmp_path / "file").touch()
    assert "--data-dir" in one_line(implantlab("serve", "--port", 0, "--data-dir", tmp_path / "file" / "lab"))


def test_a_bad_option_names_its_variable(tmp_path):
    result = implantlab("serve", "--port", 0, "--data-dir", tmp_path, IMPLANTLAB_BLOCK_MS="0.1")
    assert "IMPLANTLAB_BLOCK_MS" in one_line(result)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('[[rigs]]\nid = "a"\ndriver = "pattern"\nopts = {}', "rigs.0.opts"),
        ('[[rigs]]\nid = "a"\ndriver = "pattern"\noptions = { gain = 2 }', "rigs.0.options (rig 'a'), gain"),
        ('[[rigs]]\nid = "fm"\ndriver = "pattern"', "rigs.0.id"),
        ("[[rigs]\n", "line 1"),
    ],
    ids=range(4),
)
def test_a_mistake_in_the_lab_file_names_its_key(make_lab, text, words):
    with pytest.raises(Invalid, match=r"lab\.toml") as refused:
        make_lab(text)
    assert words in str(refused.value)


def test_accounts_and_tokens_are_made_beside_a_running_server(command, lab):
    where = ("--data-dir", lab.data_dir)
    added = implantlab(
        "user", "add", "ada", "--role", "viewer", "--password-stdin", *where, stdin=f"{PASSWORD}\r\n"
    )
    assert added.returncode == 0, added.stderr
    assert lab.stranger().ok("POST", "/auth/login", {"name": "ada", "password": PASSWORD})["role"] == "viewer"
    (token,) = command("token", "create", "ada", IMPLANTLAB_DATA_DIR=lab.data_dir).stdout.splitlines()
    with Person(lab.url, "ada", token) as ada:
        assert ada.ok("GET", "/me")["name"] == "ada"
    assert "no account named 'ben'" in one_line(command("token", "create", "ben", *where))
    assert command("user", "list", *where).stdout == "ada\tviewer\n"

    code = command("user", "reset", "ada", *where).stdout.strip().rpartition("/")[2]
    assert lab.stranger().ok("POST", "/auth/join", {"code": code, "password": "another one"})["name"] == "ada"
