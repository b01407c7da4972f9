"""How a node is started."""

import socket
from dataclasses import MISSING, dataclass

from fullrank_runtime.secret_text import split_secrets
from fullrank_runtime.settings import kinds
from fullrank_runtime.settings.declaration import Topic
from fullrank_runtime.settings.server import (
    ServerSettings,
    advertise_setting,
    port_setting,
    secret_setting,
)


@dataclass(frozen=True, kw_only=True)
class NodeTuning:
    """Counts, and times in seconds, that only tests change."""

    disk_probe_interval: float = 10.0
    # A node joins again for a gateway that has lost its catalog, or sees the node at a new address.
    join_interval: float = 10.0
    join_retry: float = 1.0
    # A request costs each node as much time as a batch's arithmetic, so it carries several batches.
    batches_per_transfer: int = 4
    # A repair's target that holds back for the bandwidth limit still reports this often.
    report_interval: float = 1.0


@dataclass(frozen=True, kw_only=True)
class NodeSettings(ServerSettings):
    port: int = port_setting(8100)
    secret: str = secret_setting(MISSING)
    gateways: tuple[str, ...] = Topic.MEMBERSHIP.setting(
        (), kinds.URLS, "The URL of a gateway that this node joins.", name="gateway"
    )
    advertise: str | None = advertise_setting(None)
    init: bool = Topic.MEMBERSHIP.setting(
        False, kinds.SWITCH, "Create a new node if the data directory is empty."
    )
    zone: str = Topic.MEMBERSHIP.setting(
        "", kinds.NAME, "A name shared by nodes that may fail together, such as a rack's."
    )
    machine: str = Topic.MEMBERSHIP.setting(
        "",
        kinds.NAME,
        "A name shared by the nodes of one machine. By default, the host name.",
    )
    allow_faults: bool = Topic.MEMBERSHIP.setting(
        False, kinds.SWITCH, "Accept injected faults, for tests."
    )
    tuning: NodeTuning = NodeTuning()

    def __post_init__(self) -> None:
        split_secrets(self.secret)
        object.__setattr__(self, "machine", self.machine or socket.gethostname())
