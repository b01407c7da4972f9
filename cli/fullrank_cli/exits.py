"""How a command ends: the signals that stop it, and the exit status and line of each failure."""

import io
import os
import signal
import sys
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager, suppress
from types import FrameType
from typing import Any, NoReturn

from fullrank.errors import FullrankError
from fullrank_cli.output.results import note

_FAILED = 1
MISUSED = 2
# Shells report a process that a signal ended as this plus the signal's number.
_SIGNALLED = 128


class EarlyExit(Exception):
    """Ends the command with this status, and with this line on stderr unless it is empty."""

    def __init__(self, status: int, cause: str = "") -> None:
        self.status = status
        self.cause = cause


class _Stopped(KeyboardInterrupt):
    """A signal that unwinds as Ctrl-C does: asyncio lets it through, and clean-ups run."""

    def __init__(self, number: int) -> None:
        self.signal = signal.Signals(number)


def run(command: Callable[[], object]) -> int:
    """Run the command and return the exit status. Only a bug escapes, with its traceback."""
    # Nothing here uses BLAS, which would start a thread for each core when numpy loads.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the locale cannot encode is no reason to fail.
        sys.stdout.reconfigure(errors="backslashreplace")
    for number in (signal.SIGTERM, signal.SIGHUP):
        # Under nohup the signal is ignored, and must stay so.
        if signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, _stop)
    try:
        return _complete(command)
    except FullrankError as error:
        return _fail(str(error), _FAILED)
    except BrokenPipeError:
        # A reader such as `head` has seen enough, which is no news to the user.
        return _fail("", _SIGNALLED + signal.SIGPIPE)
    except OSError as error:
        return _fail(_cause(error), _FAILED)
    except _Stopped as stop:
        return _fail(f"Stopped by {stop.signal.name}.", _SIGNALLED + stop.signal)
    except KeyboardInterrupt:
        return _fail("Interrupted.", _SIGNALLED + signal.SIGINT)


def run_async(command: Coroutine[Any, Any, None]) -> None:
    """Run the command in an event loop. A stop signal ends it, and then raises as usual.

    `asyncio.run` alone only cancels the command at Ctrl-C, which a write to a reader that has
    stalled would never notice. A handler that always raises could break into the loop's own code.
    So a signal raises at once while the command's task is running, and otherwise cancels the task.
    """
    import asyncio

    handlers = {x: handler for x in stop_signals() if callable(handler := signal.getsignal(x))}
    received: list[signal.Signals] = []

    def stop(number: int, frame: FrameType | None) -> None:
        if received or task.done() or asyncio.current_task(loop) is task:
            handlers[signal.Signals(number)](number, frame)
        received.append(signal.Signals(number))
        task.cancel()
        # The loop may be asleep.
        loop.call_soon_threadsafe(lambda: None)

    with asyncio.Runner() as runner:
        loop = runner.get_loop()
        task = loop.create_task(command)
        try:
            for number in handlers:
                signal.signal(number, stop)
            loop.run_until_complete(task)
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)
            if received:
                handlers[received[0]](received[0], None)


def stop_signals() -> list[signal.Signals]:
    """Under nohup SIGHUP is ignored, and must stay so."""
    hang_up = [] if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN else [signal.SIGHUP]
    return [signal.SIGINT, signal.SIGTERM, *hang_up]


@contextmanager
def undisturbed() -> Iterator[None]:
    """Keep a second Ctrl-C from cutting a clean-up short. For the main thread."""
    handlers = {number: signal.signal(number, signal.SIG_IGN) for number in stop_signals()}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def _complete(command: Callable[[], object]) -> int:
    status = 0
    try:
        command()
    except EarlyExit as early:
        status = _fail(early.cause, early.status) if early.cause else early.status
    # A write that fails must fail here, and not while the interpreter shuts down.
    if sys.stdout:
        sys.stdout.flush()
    return status


def _stop(number: int, frame: FrameType | None) -> NoReturn:
    raise _Stopped(number)


def _cause(error: OSError) -> str:
    reason = (error.strerror or str(error) or type(error).__name__).rstrip(".")
    if isinstance(error.filename, str | bytes | os.PathLike):
        return f"{os.fsdecode(error.filename)}: {reason}."
    return f"{reason}."


def _fail(cause: str, status: int) -> int:
    if cause:
        with suppress(OSError):
            note(cause, fatal=True)
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            # Or the interpreter tries again as it exits, complains, and changes the status.
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
    return status
