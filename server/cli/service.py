"""`implantlab service`."""

import getpass
import os
import plistlib
import subprocess
import sys
from collections.abc import Mapping, Sequence
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from server.cli.options import DataDir
from server.errors import Invalid

_SECRET = ("IMPLANTLAB_DATABASE_URL", "IMPLANTLAB_NATS_URL")


class System(StrEnum):
    linux = "linux"
    macos = "macos"
    windows = "windows"


def service(
    host: Annotated[str | None, typer.Option(help="As for serve.")] = None,
    port: Annotated[int | None, typer.Option(help="As for serve.")] = None,
    data_dir: DataDir = None,
    config: Annotated[Path | None, typer.Option(help="As for serve.")] = None,
    system: Annotated[System | None, typer.Option(help="By default this machine's.")] = None,
) -> None:
    """Print a service that starts this lab at boot, and again whenever it dies. Nothing is installed."""
    from server.config import load_config
    from server.drivers import read_lab_file

    options = load_config(host=host, port=port, data_dir=data_dir, config=config)
    read_lab_file(options.config)
    command = [
        sys.executable,
        "-m",
        "server.cli",
        "serve",
        "--host",
        options.host,
        "--port",
        str(options.port),
    ]
    command += ["--data-dir", str(options.data_dir)]
    command += ["--config", str(options.config.absolute())] if options.config else []
    own = {f"IMPLANTLAB_{name.upper()}" for name in type(options).model_fields} - {
        f"IMPLANTLAB_{name}" for name in ("HOST", "PORT", "DATA_DIR", "CONFIG")
    }
    variables = {name: value for name, value in os.environ.items() if name in own and name not in _SECRET}
    if any(character < " " for text in (*command, *variables.values()) for character in text):
        raise Invalid("A path or an option holds a line break or a control character. Rename it.")
    system = system or {"darwin": System.macos, "win32": System.windows}.get(sys.platform, System.linux)
    print({System.linux: _systemd, System.macos: _launchd, System.windows: _task}[system](command, variables))
    for name in filter(os.environ.get, _SECRET):
        print(f"{name} may hold a password, and was left out. Give it to the service too.", file=sys.stderr)


def _quoted(text: str) -> str:
    """For systemd, to which % begins a specifier."""
    escaped = text.replace("\\", "\\\\").replace('"', '\\"').replace("%", "%%")
    return f'"{escaped}"' if set(text) & set(" \"'\\;") else escaped


def _systemd(command: Sequence[str], variables: Mapping[str, str]) -> str:
    environment = "".join(f"Environment={_quoted(f'{name}={value}')}\n" for name, value in variables.items())
    return f"""\
# Save this as /etc/systemd/system/implantlab.service, and run: sudo systemctl enable --now implantlab
# On macOS and Windows, run implantlab service there, or here with --system macos or --system windows.
[Unit]
Description=implantlab
Wants=network-online.target
After=network-online.target time-sync.target
RequiresMountsFor={_quoted(command[command.index("--data-dir") + 1])}
StartLimitIntervalSec=0

[Service]
User={getpass.getuser()}
ExecStart={" ".join(_quoted(part).replace("$", "$$") for part in command)}
{environment}EnvironmentFile=-/etc/implantlab.env
Restart=always
RestartSec=1
# Only the server is asked to stop. It makes the rigs safe, and waits until the disk has their sessions.
KillMode=mixed
TimeoutStopSec=330

[Install]
WantedBy=multi-user.target"""


def _launchd(command: Sequence[str], variables: Mapping[str, str]) -> str:
    job = {
        "Label": "implantlab",
        "UserName": getpass.getuser(),
        "ProgramArguments": ["/usr/bin/caffeinate", "-i", "-s", *command],
        "EnvironmentVariables": dict(variables),
        "RunAtLoad": True,
        "KeepAlive": True,
        "ExitTimeOut": 330,
    }
    declaration, rest = plistlib.dumps(job).decode().split("\n", 1)
    advice = (
        "Save this as /Library/LaunchDaemons/implantlab.plist, and run:\n"
        "     sudo launchctl bootstrap system /Library/LaunchDaemons/implantlab.plist\n"
        "     caffeinate keeps the Mac awake while the lab runs."
    )
    return f"{declaration}\n<!-- {advice} -->\n{rest}"


def _task(command: Sequence[str], variables: Mapping[str, str]) -> str:
    def text(value: str) -> str:
        return "'" + value.replace("'", "''") + "'"

    arguments = text(subprocess.list2cmdline(command[1:]))
    environment = "".join(
        f"[Environment]::SetEnvironmentVariable({text(name)}, {text(value)}, 'Machine')\n"
        for name, value in variables.items()
    )
    return f"""\
# Run this in PowerShell as an administrator. The Task Scheduler then starts the lab at boot, and within a
# minute of its dying. Also switch sleep off, and set Windows Update's active hours.
{environment}$action = New-ScheduledTaskAction -Execute {text(command[0])} -Argument {arguments}
$boot = New-ScheduledTaskTrigger -AtStartup
$again = New-ScheduledTaskTrigger -Once -At (Get-Date) -RepetitionInterval (New-TimeSpan -Minutes 1)
$settings = New-ScheduledTaskSettingsSet -ExecutionTimeLimit 0 -MultipleInstances IgnoreNew `
    -AllowStartIfOnBatteries -DontStopIfGoingOnBatteries
$who = New-ScheduledTaskPrincipal -UserId {text(getpass.getuser())} -LogonType S4U
Register-ScheduledTask implantlab -Action $action -Trigger $boot, $again `
    -Settings $settings -Principal $who"""
