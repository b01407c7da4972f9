"""Seeing a job through, from its start to the command's exit status."""

import time
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING

from fullrank.errors import FullrankError
from fullrank_cli.client import Document
from fullrank_cli.jobs.reports import print_report
from fullrank_cli.jobs.verdicts import caveats, shortfall
from fullrank_cli.output.progress import share_bar
from fullrank_cli.output.results import note, print_json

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
    for caveat in caveats(job):
        note(caveat)
    if problem := shortfall(job):
        raise FullrankError(problem)
