"""Jobs and their reports."""

from dataclasses import asdict

from pydantic import BaseModel, Field

from fullrank_gateway.api.rest.schemas import Time, example, timestamp
from fullrank_gateway.cluster.links import LinkTally
from fullrank_gateway.healing import job as jobs
from fullrank_gateway.healing.report import CodeTraffic, DrillRun, NodeTraffic

_JOB = {
    "id": example.JOB_ID,
    "kind": "drill",
    "subject": example.NODE,
    "drill": "node-loss",
    "code": None,
    "warning": None,
    "automatic": False,
    "state": "done",
    "error": None,
    "gateway": example.GATEWAY,
    "takeovers": 0,
    "started": example.TIME,
    "seconds": 0.101,
    "progress": 1.0,
    "seconds_left": None,
    "waiting_for": None,
    "total_pieces": 1,
    "rebuilt_pieces": 1,
    "rebuilt_bytes": example.PIECE_BYTES,
    "moved_pieces": 0,
    "moved_bytes": 0,
    "unplaced_pieces": 0,
    "failed_pieces": 0,
    "lost_files": 0,
    "lost": [],
    "checked_records": 2,
    "lost_records": 0,
    "lost_changes": [],
    "helper_bytes": example.FILE_BYTES,
    "wire_bytes": 7_881_000,
    "gateway_bytes": 2552,
    "corrected_transfers": 0,
    "retried_transfers": 0,
    "codes": {
        "mds-2-1": {
            "rebuilt_pieces": 1,
            "rebuilt_bytes": example.PIECE_BYTES,
            "helper_bytes": example.FILE_BYTES,
        }
    },
    "nodes": {
        example.HOLDERS[1]: {"sent_bytes": example.PIECE_BYTES, "received_bytes": 0},
        example.HOLDERS[2]: {
            "sent_bytes": example.PIECE_BYTES,
            "received_bytes": example.PIECE_BYTES,
        },
        example.SPARE: {"sent_bytes": 0, "received_bytes": example.PIECE_BYTES},
    },
    "flows": [
        {
            "sender": example.HOLDERS[1],
            "receiver": example.HOLDERS[2],
            "bytes": example.PIECE_BYTES,
        },
        {"sender": example.HOLDERS[2], "receiver": example.SPARE, "bytes": example.PIECE_BYTES},
    ],
    "links": [],
    "runs": [],
    "checked_pieces": 0,
    "checked_bytes": 0,
    "damaged_pieces": 0,
    "missing_pieces": 0,
    "skipped_pieces": 0,
    "total_files": 0,
    "recoded_files": 0,
    "skipped_files": 0,
    "read_bytes": example.FILE_BYTES,
}


class Flow(BaseModel):
    sender: str | None
    receiver: str | None = Field(description="Null only in a what-if, for a node yet to be added")
    bytes: int = Field(description="Payload")


class Job(BaseModel):
    model_config = example.config(_JOB)

    id: str
    kind: str = Field(description="repair, scrub, drain, rebalance, recode or drill")
    subject: str | None = Field(description="The node, machine, zone or files that it is about")
    drill: str | None = Field(description="A drill's kind, such as node-loss; else null")
    code: str | None = Field(description="What a recode leads to, or a drill is limited to")
    warning: str | None = Field(description="How a recode or a drain leaves files weaker")
    automatic: bool
    state: jobs.State
    error: str | None
    gateway: str | None = Field(description="The last one that ran it; null while it is queued")
    takeovers: int = Field(description="How often it went on after its gateway had stopped")
    started: Time
    seconds: float
    progress: float | None = Field(description="From 0 to 1, if it is known")
    seconds_left: float | None = Field(description="At the pace so far, while it runs")
    waiting_for: str | None = Field(description="What a running job is waiting for, if anything")

    total_pieces: int
    rebuilt_pieces: int
    rebuilt_bytes: int
    moved_pieces: int
    moved_bytes: int
    unplaced_pieces: int
    failed_pieces: int
    lost_files: int
    lost: list[str]
    checked_records: int = Field(description="The commit records that a drill looked for")
    lost_records: int = Field(description="Those that none of the other nodes holds")
    lost_changes: list[str] = Field(description="The first of those that are no file's, in words")

    helper_bytes: int
    wire_bytes: int
    gateway_bytes: int
    corrected_transfers: int
    retried_transfers: int
    codes: dict[str, CodeTraffic]
    nodes: dict[str, NodeTraffic]
    flows: list[Flow] = Field(description="The first 256 links between nodes that carried any")
    links: list[LinkTally]
    runs: list[DrillRun]

    checked_pieces: int
    checked_bytes: int
    damaged_pieces: int
    missing_pieces: int
    skipped_pieces: int

    total_files: int
    recoded_files: int
    skipped_files: int
    read_bytes: int

    @staticmethod
    def of(job: jobs.Job) -> "Job":
        figures = asdict(job.report)
        drill = job.terms.fault or f"{job.terms.domain or 'node'}-loss"
        flows = [(*link.split(), size) for link, size in figures.pop("flows").items()]
        return Job(
            id=job.id,
            kind=job.kind,
            subject=job.subject,
            drill=drill if job.kind == "drill" else None,
            code=job.terms.code,
            warning=job.terms.warning,
            automatic=job.automatic,
            state=job.state,
            error=job.error,
            gateway=job.gateway,
            takeovers=job.takeovers,
            started=timestamp(job.started),
            seconds_left=job.report.seconds_left if job.state == "running" else None,
            flows=[Flow(sender=one, receiver=other, bytes=size) for one, other, size in flows],
            **figures,
        )


class Jobs(BaseModel):
    model_config = example.config({"jobs": [_JOB]})

    jobs: list[Job]
