"""How a gateway is started."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from fullrank_gateway.setting_kinds import CATALOG, CLASSES, CODE_OR_AUTO, DOMAINS
from fullrank_runtime.settings import kinds
from fullrank_runtime.settings.declaration import Topic
from fullrank_runtime.settings.server import ServerSettings, advertise_setting

_HOUR = 60 * 60.0
_DAY = 24 * _HOUR

STORAGE_CLASSES: Mapping[str, str] = {"STANDARD_IA": "lrc"}


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """Sizes and times, in bytes and seconds. The operator sets the settings, and tests all."""

    grace: float = Topic.HEALING.setting(
        600.0, kinds.duration(), "How long a node may be down before its pieces are rebuilt."
    )
    urgent_grace: float = Topic.HEALING.setting(
        30.0, kinds.duration(), "The grace period for a file that cannot lose another piece."
    )
    repair_bandwidth: float = Topic.HEALING.setting(
        0,
        kinds.RATE,
        "The speed limit for the whole cluster's repairs, moves, recodes and drills.",
    )
    regroup_percent: int = Topic.HEALING.setting(
        10,
        kinds.count(1, 100),
        "The percentage of the time for which a regroup moves files into fewer node sets.",
    )
    scrub_bandwidth: float = Topic.HEALING.setting(
        16e6, kinds.RATE, "The speed at which each node may read during the regular scrub."
    )
    scrub_interval: float = Topic.HEALING.setting(
        7 * _DAY,
        kinds.duration(may_be_off=True),
        "How often the regular scrub starts. 0 or off means never.",
    )
    # A read renews its lease within this time, and a busy gateway needs some slack for that.
    garbage_delay: float = Topic.HEALING.setting(
        30.0,
        kinds.duration(least=1),
        "How long the pieces of a deleted or replaced file are kept. At least 1s.",
    )
    quarantine: float = Topic.HEALING.setting(
        7 * _DAY,
        kinds.duration(least=60),
        "How long pieces that the catalog does not list are kept. An upload must end within half "
        "of this time. At least 1m.",
    )
    link_code: str = Topic.HEALING.setting(
        "auto",
        kinds.choice("CODE", ("auto", "kk-16-14", "kk-16-12", "off")),
        "The code that corrects data damaged on the network. auto guards chained repairs and links "
        "that show damage, kk-16-14 or kk-16-12 guards all links, and off guards none.",
    )
    rebalance_delay: float = Topic.HEALING.setting(
        5.0, kinds.duration(), "Nodes that join are given pieces after this long.", hidden=True
    )

    default_code: str | None = Topic.CODES.setting(
        None,
        CODE_OR_AUTO,
        "The code or family for uploads that name none. By default, or with auto, the gateway "
        "chooses a code that suits the machines and zones.",
    )
    min_survives: int = Topic.CODES.setting(
        1,
        kinds.count(0, 16),
        "An access key may only choose a code that survives the loss of this many nodes.",
    )
    upload_expiry: float = Topic.S3.setting(
        7 * _DAY,
        kinds.duration(least=1),
        "How long a multipart upload is kept after its latest part. At least 1s.",
    )

    max_transfers: int = Topic.LOAD.setting(
        64,
        kinds.count(1, 100_000),
        "How many uploads, downloads and copies of over 256 KiB run at once. Each takes about 16 "
        "MiB of memory. Further requests wait briefly, and then get 503.",
    )
    max_connections: int = Topic.LOAD.setting(
        4096,
        kinds.count(16, 1_000_000),
        "How many connections clients may hold, to REST and S3 together. At the limit, a new "
        "connection replaces an idle one.",
    )
    keep_alive: float = Topic.LOAD.setting(
        180.0,
        kinds.duration(least=5, most_days=1),
        "How long an idle connection stays open after an answer. Keep it above your load "
        "balancer's idle timeout. At least 5s.",
    )

    extent_bytes: int = 128 << 20
    # A file stays on one node set for so many bytes.
    set_bytes: int = 8 << 30
    # A node is in about so many of a code's planned sets, and so is rebuilt onto as many targets.
    sets_per_node: int = 64
    # Up to so many node sets of a code cost too little to be worth regrouping.
    harmless_sets: int = 1_000
    # S3's limit for every part of an upload but the last.
    min_part_bytes: int = 5 << 20
    # Uploads leave at least this free on each node, so that a new cluster has room for a repair.
    least_reserve: int = 128 << 20

    # How many rows of the catalog each kind of work takes at a time.
    scrub_page: int = 500
    inventory_page: int = 1_000
    record_page: int = 1_500
    stray_page: int = 500
    # The scrub's full listing lets other sweeps run after about so many pieces and records.
    full_listing_step: int = 2_000_000
    collect_page: int = 100
    delete_page: int = 500
    # All the pieces of the versions that are collected together are in memory at once.
    collect_page_bytes: int = 64 << 30
    # A rebuild of the catalog asks all nodes together for this many names at a time, and keeps
    # this many bytes of the commit records that come with them.
    rebuild_listing: int = 64_000
    rebuild_listing_bytes: int = 64 << 20

    probe_interval: float = 1.0
    probe_timeout: float = 3.0
    # A catalog that takes the nodes over from another serves only after this long. By then the
    # other's gateway has probed them, and gives no more answers from its own catalog.
    takeover_wait: float = 3.0
    # A wait for a node ends once the node has been down for the first of these, so that one late
    # probe on a busy machine breaks no transfer. It ends after the second in any case.
    least_patience: float = 3.0
    most_patience: float = 60.0
    # Writes go round a disk that leaves a small one unanswered for this long, while others do not.
    stall_time: float = 4.0
    # A read asks other nodes after this long, and later reads avoid the slow one for a while.
    hedge_delay: float = 0.5
    avoid_time: float = 10.0

    # Between tests of a SQLite catalog's disk: while all is well, and while it is slow or failing.
    disk_test_interval: float = 10.0
    disk_look_interval: float = 1.0

    # Gateways that share a catalog report to it this often, and one that is silent for the second
    # of these counts as dead.
    heartbeat_interval: float = 1.0
    gateway_timeout: float = 10.0

    # How often the scheduler looks for work.
    heal_interval: float = 1.0
    # The upkeep reads the whole catalog, so it takes at most this share of the time.
    upkeep_share: float = 0.02
    # For so long the repairs that are due wait for a job to get ready.
    stand_by_time: float = 10.0
    # A job's repairs begin after this long, even if its survey has not ended.
    survey_lead: float = 1.0
    # While a node that is to be emptied has pieces, it is surveyed again at most this often.
    resurvey_interval: float = 30.0
    # A gateway that falls silent for this long loses the repairs that it has claimed.
    repair_lease: float = 10.0
    # A drill looks twice for a record, since a change is in the catalog before it is on the nodes.
    second_look_delay: float = 0.5
    # Between tries to erase the secrets that release 0.1.0 stored. Other writes wait for each.
    erase_interval: float = 600.0
    # A repair that fails waits this long, then twice as long each time up to the second.
    first_backoff: float = 5.0
    last_backoff: float = _HOUR
    # Automatic work that is cancelled starts again after this long.
    postponement: float = _HOUR
    # Until then, a node that missed a deletion cannot bring the file back in a catalog rebuild.
    tombstone_time: float = 30 * _DAY

    collect_interval: float = 5.0
    sweep_interval: float = _DAY / 4
    # However often it is woken, sweeping takes at most this share of the time.
    sweep_share: float = 0.1
    # Commit records are regrouped once they have so many holder sets for each planned one.
    regroup_above: float = 8
    # An upload's pieces are unexplained until it commits, so it must end within the quarantine.
    upload_time: float = 3 * _DAY

    # A reading for the metrics is used again for so many times as long as it took. So however often
    # anyone scrapes, each kind of reading takes a twentieth of the time.
    gauge_reuse: float = 19
    # A scrape waits this long for a new reading, and then answers with the last one.
    gauge_patience: float = 0.25

    # A client may be silent, or not read, for this long in the middle of a request.
    client_silence: float = 60.0
    # A request's headers have this long, from the connection's start or else their first byte.
    idle_connection: float = 20.0
    # A request waits this long for a place. It is well short of the heartbeat below.
    place_wait: float = 5.0
    # While others wait, a client that moves fewer bytes a second over a period loses its place.
    least_pace: float = 32e3
    pace_period: float = 10.0
    # S3 clients give up on a silent server, so a copy that takes longer sends a space this often.
    s3_heartbeat: float = 10.0

    def with_quarantine(self, seconds: float) -> "Tuning":
        """Return it with this quarantine, and with the times that must fit inside that."""
        return replace(
            self,
            quarantine=seconds,
            upload_time=min(self.upload_time, seconds / 2),
            sweep_interval=min(self.sweep_interval, seconds / 2),
        )


@dataclass(frozen=True, kw_only=True)
class S3Settings:
    s3_port: int | None = Topic.S3.setting(
        9000,
        kinds.PORT_OR_OFF,
        "The port for S3. 0 takes a free port, and off turns S3 off. The start fails if a port "
        "that you name is in use. If this is not set, S3 takes a free port when the default is in "
        "use or --port is 0.",
    )
    s3_port_may_move: bool = Topic.S3.setting(
        False,
        kinds.SWITCH,
        "Take a free port for S3 if the one that is named is in use.",
        hidden=True,
    )
    s3_advertise: str | None = Topic.S3.setting(
        None,
        kinds.URL,
        "The address of S3 in cluster.json: a URL, or a host name, which gets the S3 port. By "
        "default, the host name in --advertise.",
    )
    s3_domains: tuple[str, ...] = Topic.S3.setting(
        ("localhost", "s3.localhost"),
        DOMAINS,
        "A domain under which the host name BUCKET.NAME means that bucket.",
        name="s3_domain",
    )
    storage_classes: Mapping[str, str] = Topic.S3.setting(
        STORAGE_CLASSES,
        CLASSES,
        "The code or family that an S3 storage class selects. Classes that you do not name keep "
        "their defaults. A bucket's own code takes precedence over STANDARD's.",
    )


@dataclass(frozen=True, kw_only=True)
class GatewaySettings(S3Settings, ServerSettings):
    """The command has read `token_file` into `token`, and `catalog_file` into `catalog_url`."""

    token: str | None = Topic.CREDENTIALS.setting(
        None,
        kinds.CREDENTIAL,
        "The API token. A gateway that is not given it generates one.",
        has_flag=False,
    )
    token_file: Path | None = Topic.CREDENTIALS.setting(
        None, kinds.FILE, "A file with the API token."
    )
    catalog_url: str | None = Topic.CATALOG.setting(
        None,
        CATALOG,
        "The postgresql:// URL of the catalog. By default, the catalog is a SQLite file in the "
        "data directory.",
        name="catalog",
    )
    catalog_file: Path | None = Topic.CATALOG.setting(
        None, kinds.FILE, "A file with the catalog's URL, which keeps its password private."
    )
    nodes: tuple[str, ...] = Topic.MEMBERSHIP.setting(
        (), kinds.URLS, "The URL of a node that does not join by itself.", name="node"
    )
    advertise: str | None = advertise_setting(None)
    tuning: Tuning = Tuning()
