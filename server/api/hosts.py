"""The servers and agents of a cluster."""

from typing import Literal

from fastapi import APIRouter
from pydantic import Field

from server.api.common import Admin, Reply, TheLab

router = APIRouter(tags=["admin"])


class Host(Reply):
    name: str
    kind: Literal["server", "agent"]
    leading: bool
    reachable: bool
    rigs: list[str] = Field(description="Those that its lab.toml offers.")
    running: list[str]
    notices: list[str] = Field(description="What is wrong with it, or with what it offers.")


@router.get("/hosts")
def list_hosts(lab: TheLab, _: Admin) -> list[Host]:
    """Those heard since the leading server took over. Empty for a lab on one machine."""
    if (cluster := lab.cluster) is None:
        return []
    registry, trouble = cluster.host.registry, cluster.host.receiver.trouble
    return [
        Host.model_validate(
            {
                **dict(zip(("kind", "name"), host.split("."), strict=True)),
                "leading": host == cluster.name,
                "reachable": peer.alive,
                "rigs": [rig.id for rig in peer.beat.rigs],
                "running": sorted(rig for rig, place in list(registry.placed.items()) if place == host),
                "notices": peer.notices
                + [f"It keeps the recording {each}, which the lab has no use for." for each in peer.strays]
                + ([trouble] if trouble and host == cluster.name else []),
            }
        )
        for host, peer in sorted(registry.peers.items())
    ]
