"""`fullrank repair`, `scrub` and `recode`, which start jobs, and `jobs`, which lists them."""

from typing import TYPE_CHECKING, Annotated, Literal

import typer

from fullrank_cli.arguments.cluster import ClusterFlags, cluster_command
from fullrank_cli.arguments.options import (
    JsonOption,
    RecursiveOption,
    filled,
)
from fullrank_cli.arguments.remote import Remote
from fullrank_cli.client import Document
from fullrank_cli.jobs.reports import print_report, state_of, summary
from fullrank_cli.jobs.waiting import conclude, wait_for
from fullrank_cli.output.results import note, print_json, say
from fullrank_cli.output.tables import print_table
from fullrank_cli.output.units import human_duration, moment

if TYPE_CHECKING:
    from fullrank_cli.client.api import Client


@cluster_command
async def repair(
    node: Annotated[
        str | None,
        typer.Option(
            "--node",
            metavar="NODE",
            callback=filled,
            help="Declare this node lost first: its id or URL.",
        ),
    ] = None,
    *,
    cluster: ClusterFlags,
    as_json: JsonOption = False,
) -> None:
    """Rebuild what is damaged or out of reach, now.

    The cluster does this by itself once a node has been down for the grace period. This also
    moves pieces that crowd a machine or a zone. It waits for the end, and fails if a file is lost
    or a piece found no node.
    """
    async with cluster.connect() as client:
        job = await wait_for(client, "Repairing", lambda: client.start_repair(node))
    conclude(job, as_json)


@cluster_command
async def scrub(
    *,
    cluster: ClusterFlags,
    as_json: JsonOption = False,
) -> None:
    """Check the catalog, read every piece, and repair those that are bad.

    Unlike the regular scrub, this one reads at full speed. It waits for the end, and fails if a
    file is lost or a piece found no node.
    """
    async with cluster.connect() as client:
        job = await wait_for(client, "Scrubbing", client.start_scrub)
    conclude(job, as_json)


@cluster_command
async def recode(
    remote: Annotated[
        str | None, typer.Argument(metavar="[REMOTE]", help="BUCKET/KEY, BUCKET/FOLDER/ or BUCKET.")
    ] = None,
    code: Annotated[
        str | None,
        typer.Option(
            "--code",
            metavar="CODE",
            callback=filled,
            help="The new code, or default for the cluster's.",
        ),
    ] = None,
    at_risk: Annotated[
        bool,
        typer.Option(
            "--at-risk",
            help="In place of REMOTE: every file whose code cannot survive a machine's or a zone's "
            "loss. They get the default code, or --code.",
        ),
    ] = False,
    recursive: RecursiveOption = False,
    *,
    cluster: ClusterFlags,
    as_json: JsonOption = False,
) -> None:
    """Change the code of a file, a folder or a bucket.

    The files stay in use meanwhile. A bucket alone means all of it, and its new files get the
    code too. Run again, it passes over the files that have the code already.
    """
    if at_risk == (remote is not None):
        raise typer.BadParameter("give either a REMOTE or --at-risk")
    if remote is not None and code is None:
        raise typer.BadParameter("name the new code, or default", param_hint="--code")
    target = None if remote is None else Remote.parse(remote)

    async def start() -> Document:
        if target and code:
            return await _start_recode(client, target, code, recursive)
        return await client.start_recode_at_risk(code)

    async with cluster.connect() as client:
        job = await wait_for(client, "Recoding", start)
    conclude(job, as_json)


async def _start_recode(client: "Client", remote: Remote, code: str, recursive: bool) -> Document:
    from fullrank_cli.transfers.selection import nothing_at, unless_folder

    if not remote.key:
        job = await client.start_recode_under(remote.bucket, None, code)
        note(f"Recoding all of the bucket {remote.bucket}. Its new files get this code too.")
        return job
    if (recursive or remote.is_folder) and await client.first(remote.bucket, remote.prefix):
        return await client.start_recode_under(remote.bucket, remote.prefix, code)
    if remote.is_folder:
        raise nothing_at(remote)
    async with unless_folder(client, remote, "Add -r to recode all of it."):
        return await client.start_recode(remote.bucket, remote.key, code)


@cluster_command
async def jobs(
    action: Annotated[
        Literal["list", "show", "cancel"],
        typer.Argument(metavar="[list|show|cancel]", show_default=False),
    ] = "list",
    job_id: Annotated[
        str | None,
        typer.Argument(metavar="[ID]", callback=filled, help="The job to show or cancel."),
    ] = None,
    limit: Annotated[
        int, typer.Option("--limit", metavar="N", min=1, help="List at most this many.")
    ] = 100,
    *,
    cluster: ClusterFlags,
    as_json: JsonOption = False,
) -> None:
    """List the jobs, or show or cancel one.

    Running jobs come first, and then the newest. What a cancelled job has done stays.
    """
    if (action == "list") != (job_id is None):
        problem = f"name the job to {action}" if job_id is None else "'list' takes none"
        raise typer.BadParameter(problem, param_hint="ID")
    async with cluster.connect() as client:
        if job_id is None:
            result = {"jobs": await client.jobs(limit)}
        else:
            result = await (client.cancel if action == "cancel" else client.job)(job_id.strip())
    if as_json:
        print_json(result)
    else:
        {"list": _print_list, "show": _print_job, "cancel": _print_cancellation}[action](result)


def _print_list(listing: Document) -> None:
    if not listing["jobs"]:
        say("There are no jobs yet.")
        return
    rows = [
        (
            job["id"],
            f"{job['kind']} (auto)" if job["automatic"] else job["kind"],
            state_of(job),
            moment(job["started"]),
            human_duration(job["seconds"]),
            ": ".join(filter(None, (job["subject"], summary(job)))) or None,
        )
        for job in listing["jobs"]
    ]
    print_table(("Job", "Kind", "State", "Started", "Time", "Work"), rows, right=["Time"])


def _print_job(job: Document) -> None:
    print_report(job)
    if job["error"]:
        say(f"Error: {job['error']}")


def _print_cancellation(job: Document) -> None:
    if job["state"] == "running":
        say(f"The {job['kind']} {job['id']} stops as soon as the leading gateway hears of it.")
        return
    if job["state"] != "cancelled":
        say(f"The {job['kind']} {job['id']} had ended already: {job['state']}.")
        return
    say(f"The {job['kind']} {job['id']} is cancelled.")
    if job["automatic"]:
        say("It starts again by itself later. `fullrank status` says when.")
    elif job["kind"] == "drain":
        say(f"Node {job['subject']} takes pieces again.")
    elif job["kind"] == "repair":
        say("The automatic repair takes over what is due.")
