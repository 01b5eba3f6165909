"""Agents as real processes."""

import subprocess
from contextlib import suppress

import psutil

from tests.labs import IMPLANTLAB, environment, until


def pattern_rig(rig):
    return f'[[rigs]]\nid = "{rig}"\ndriver = "pattern"\n'


class AgentProcess:
    def __init__(self, folder, url, lab_file, *options, **variables):
        self.folder = folder
        folder.mkdir()
        (folder / "lab.toml").write_text(lab_file, encoding="utf-8")
        self._command = [*IMPLANTLAB, "agent", "--config", "lab.toml", "--data-dir", "data", *options]
        self._environment = environment(IMPLANTLAB_NATS_URL=url, **variables)

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()

    @property
    def output(self):
        return (self.folder / "output").read_text()

    def recordings(self):
        return list(self.folder.glob("data/agents/*/recordings/*"))

    def start(self):
        with (self.folder / "output").open("w") as output:
            self.process = subprocess.Popen(
                self._command, cwd=self.folder, env=self._environment, stdout=output, stderr=output
            )

    def joined(self):
        until(lambda: "has joined" in self.output or self.process.poll() is not None, 90)
        assert self.process.poll() is None, self.output
        return self

    def kill(self):
        """With its workers, as a power cut would."""
        with suppress(psutil.NoSuchProcess):
            agent = psutil.Process(self.process.pid)
            for process in [agent, *agent.children()]:
                process.kill()
        self.process.wait()
