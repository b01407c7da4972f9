"""Seeing a job through, from its start to the command's exit status."""

import time
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING

from fullrank.errors import FullrankError
from fullrank_cli.client import Document
from fullrank_cli.jobs.reports import print_report
from fullrank_cli.output.progress import share_bar
from fullrank_cli.output.results import note, print_json
from fullrank_cli.output.units import counted

if TYPE_CHECKING:
    from fullrank_cli.client.api import Client

# Most waits are shorter, and are no news.
_NOTABLE_WAIT_SECONDS = 2


class WaitNotes:
    """Says on stderr what a job is waiting for, once for each wait that lasts."""

    def __init__(self) -> None:
        self._cause: str | None = None
        self._since = 0.0
        self._said: str | None = None

    def hear(self, cause: str | None, now: float) -> None:
        if cause != self._cause:
            self._cause, self._since = cause, now
        elif cause and cause != self._said and now - self._since >= _NOTABLE_WAIT_SECONDS:
            self._said = cause
            note(f"Waiting for {cause}.")


async def wait_for(
    client: "Client", label: str, start: Callable[[], Awaitable[Document]]
) -> Document:
    """Start a job, and return it once it has ended. Ctrl-C ends only the wait."""
    # `exits.run_async` has loaded it by now, and `--help` does without it.
    from asyncio import CancelledError

    job = None
    try:
        with share_bar(label) as show:
            job, waits = await start(), WaitNotes()

            def follow(running: Document) -> None:
                show(running["progress"])
                waits.hear(running.get("waiting_for"), time.monotonic())

            return await client.wait(job, follow)
    except (KeyboardInterrupt, CancelledError):
        if job:
            note(f"The {job['kind']} goes on. `fullrank jobs cancel {job['id']}` stops it.")
        else:
            note("The job may go on. `fullrank jobs` lists it, `fullrank jobs cancel ID` stops it.")
        raise


def conclude(job: Document, as_json: bool) -> None:
    """Print the report. Then raise FullrankError if the job fell short."""
    if as_json:
        print_json(job)
    else:
        print_report(job)
    for caveat in _caveats(job):
        note(caveat)
    if problem := shortfall(job):
        raise FullrankError(problem)


def shortfall(job: Document) -> str:
    """Say why the job counts as a failure, or return ""."""
    kind, problems = job["kind"], []
    if job["state"] != "done":
        ending = "was cancelled" if job["state"] == "cancelled" else "failed"
        problems.append(job["error"] or f"The {kind} {ending}.")
    # A drain that has emptied its node has got past whatever held up an earlier attempt.
    if kind == "drain":
        return " ".join(problems)
    if lost := job["lost_files"]:
        files = counted(lost, "file")
        problems.append(
            f"{files} would be lost with {victim_of(job)}. "
            "Start the nodes that are down, and see `fullrank status` for what else is missing."
            if kind == "drill"
            else f"{files} cannot be {'read' if kind == 'recode' else 'rebuilt'} from the nodes "
            f"that answer. Start those that are down, and {kind} again."
        )
    if records := job.get("lost_records"):
        problems.append(
            f"{counted(records, 'commit record')} would be lost with {victim_of(job)}, and a "
            "rebuild of the catalog needs them. `fullrank repair` copies them to other nodes."
        )
    if failed := job["failed_pieces"]:
        problems.append(
            f"{counted(failed, 'piece')} could not be rebuilt. The gateway's log says why."
        )
    if (unplaced := job["unplaced_pieces"]) and kind != "drill":
        problems.append(
            f"No node could take {counted(unplaced, 'piece')}. "
            "Start those that are down or add nodes, and the repair goes on by itself."
        )
    return " ".join(problems)


def victim_of(job: Document) -> str:
    """Name the node, the machine or the zone whose loss a drill rehearses."""
    kind = job["drill"].removesuffix("-loss")
    return f"{kind} {job['subject']}" if job["subject"] else f"the nodes that have no {kind}"


def _caveats(job: Document) -> list[str]:
    """Say what is worth a warning, and is no failure."""
    warnings = [job["warning"]] if job.get("warning") else []
    if (unplaced := job["unplaced_pieces"]) and job["kind"] == "drill":
        warnings.append(
            f"No spare node could take {counted(unplaced, 'piece')}, so after a real loss "
            "the files would stay degraded until a node is added."
        )
    if skipped := job["skipped_pieces"]:
        warnings.append(
            f"The scrub skipped {counted(skipped, 'piece')} on nodes that do not answer. "
            "`fullrank nodes` names them."
        )
    return warnings
