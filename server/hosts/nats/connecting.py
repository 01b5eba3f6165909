"""Joining the cluster's NATS as one host."""

import secrets

from server.bus.link import Link
from server.bus.nats import NatsBus
from server.config import Config
from server.hosts.nats.messages import host_of, is_agent


def _may_reply(subject: str, reply: str) -> bool:
    sender = host_of(subject)
    return reply.startswith(f"to.{sender}.answer." if subject.startswith("from.agent.") else "answer.")


def connect(config: Config, host: str) -> NatsBus:
    """Connects in the background. `bus.link.wait` tells how that went."""
    assert config.nats_url is not None
    # Agents may publish under `answer`, where a subject cannot be guessed, but only servers listen there.
    inbox = f"{f'to.{host}.' if is_agent(host) else ''}answer.{secrets.token_hex(8)}"
    link = Link(config.nats_url, name=host, inbox=f"{inbox}.nats", ca_file=config.nats_ca_file)
    return NatsBus(link, inbox=inbox, may_reply=_may_reply)
