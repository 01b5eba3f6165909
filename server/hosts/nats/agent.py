"""An agent: rigs on a machine of their own, with no database and no shared storage."""

from urllib.parse import unquote, urlsplit

from server.config import Config, host_name
from server.drivers import read_lab_file
from server.errors import Invalid
from server.folder import claim
from server.hosts.nats.connecting import connect
from server.hosts.nats.endpoint import Endpoint
from server.hosts.nats.heartbeat import HeartbeatSender
from server.hosts.nats.spool import Spool


class Agent:
    """Connects in the background, and keeps trying."""

    def __init__(self, config: Config) -> None:
        lab_file = read_lab_file(config.config)
        assert config.nats_url is not None
        if not (lab_file.rigs or config.simulators):
            raise Invalid(
                "The agent has no rig to offer. Name a lab.toml with --config, or give --simulators."
            )
        # Its NATS user may speak for one name, so that is the natural one.
        self.name = config.name or host_name(_user_in(config.nats_url))
        self.folder = config.data_dir / "agents" / self.name
        self._lock = claim(self.folder, None)
        host = f"agent.{self.name}"
        self.bus = connect(config, host)
        self.spool = Spool(self.folder, lab_file, self.bus, host)
        self.endpoint = Endpoint(
            self.bus,
            host,
            self.spool.locks_dir,
            lab_file.rigs,
            self.spool,
            most_shared=config.simulator_processes,
        )
        self.heartbeat = HeartbeatSender(
            self.bus, host, self.endpoint, rigs=lab_file.rigs, simulators=config.simulators
        )

    def stop_rigs(self) -> None:
        self.endpoint.close("Its agent was shut down.")

    def close(self) -> None:
        self.heartbeat.close()
        self.bus.close()
        self._lock.release()


def _user_in(urls: str) -> str | None:
    try:
        parts = urlsplit(urls.split(",")[0])
    except ValueError:
        return None
    return unquote(parts.username) if parts.username and parts.password else None
