"""Progress on stderr: bars if that is a terminal, and else a line now and then for long work."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from fullrank_cli.output.results import note
from fullrank_cli.output.text import safe
from fullrank_cli.output.units import counted

if TYPE_CHECKING:
    from rich.progress import Progress, ProgressColumn

    from fullrank_gateway.progress import Step

# Leaves room for the bar and the figures on 80 columns.
_LABEL_WIDTH = 28
_SECONDS_PER_LINE = 10.0


@contextmanager
def progress_bar(
    label: str, total: int | None, *, hidden: bool = False
) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with each further count of bytes. `total` is None if unknown."""
    if hidden or not _on_terminal():
        yield lambda count: None
        return

    from rich import progress

    with _bar(
        progress.DownloadColumn(binary_units=True),
        progress.TransferSpeedColumn(),
        progress.TimeRemainingColumn(compact=True),
    ) as bar:
        task = bar.add_task(safe(label), total=total)
        yield lambda count: bar.advance(task, count)


@contextmanager
def count_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """Yield a function to call with how many things are done, and of how many (0 if unknown)."""
    if not _on_terminal():
        yield lambda done, total: None
        return

    from rich import progress

    with _bar(progress.MofNCompleteColumn(), progress.TimeElapsedColumn()) as bar:
        task = bar.add_task(safe(label), total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total or None)


@contextmanager
def share_bar(label: str) -> Iterator[Callable[[float | None], None]]:
    """Yield a function to call with the share that is done, from 0 to 1, or None if unknown."""
    if not _on_terminal():
        yield lambda share: None
        return

    from rich import progress

    with _bar(progress.TaskProgressColumn(), progress.TimeElapsedColumn()) as bar:
        task = bar.add_task(safe(label), total=None)
        # A full bar would stop its clock, and a drain goes on after its last piece.
        yield lambda share: bar.update(
            task, completed=min(share or 0, 0.99), total=None if share is None else 1
        )


@contextmanager
def steps_shown(clock: Callable[[], float] = time.monotonic) -> Iterator[Callable[["Step"], None]]:
    """Yield a function to call with each step of some work that may take hours."""
    if not _on_terminal():
        last = clock()

        def log(step: "Step") -> None:
            nonlocal last
            if clock() - last >= _SECONDS_PER_LINE:
                last = clock()
                share = "" if step.share is None else f"{int(100 * step.share)}% done"
                figures = ", ".join(filter(None, [_count_in(step), share]))
                # The work must not fail for want of a reader.
                with suppress(OSError):
                    note(f"{step.doing}: {figures}." if figures else f"{step.doing}.")

        yield log
        return

    from rich import progress

    count = progress.TextColumn("{task.fields[count]}", markup=False)
    with _bar(progress.TaskProgressColumn(), count, progress.TimeElapsedColumn()) as bar:

        def show(step: "Step") -> None:
            # Each kind of step starts a bar and a clock of its own.
            if [task.description for task in bar.tasks] != [step.doing]:
                for task in bar.task_ids:
                    bar.remove_task(task)
                bar.add_task(step.doing, total=None if step.share is None else 1, count="")
            bar.update(bar.task_ids[0], completed=step.share or 0, count=_count_in(step))

        yield show


def _count_in(step: "Step") -> str:
    return counted(step.done, step.unit) if step.unit else ""


def _on_terminal() -> bool:
    return bool(sys.stderr and sys.stderr.isatty())


def _bar(*figures: "ProgressColumn") -> "Progress":
    from rich import progress
    from rich.console import Console
    from rich.table import Column

    label_column = Column(no_wrap=True, max_width=_LABEL_WIDTH)
    return progress.Progress(
        progress.TextColumn("{task.description}", markup=False, table_column=label_column),
        progress.BarColumn(),
        *figures,
        console=Console(stderr=True, markup=False, emoji=False, highlight=False),
        transient=True,
        # Rich would send results to the bar's stream.
        redirect_stdout=False,
    )
