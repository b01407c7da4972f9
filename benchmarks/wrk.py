"""Many small requests, from wrk on one thread."""

import json
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

_SCRIPT = Path(__file__).with_suffix(".lua")


@dataclass(frozen=True)
class Outcome:
    # How far it got in its paths. The last few were still under way at the end.
    sent: int
    answered: int
    per_second: float
    p99_milliseconds: float


def run(
    method: str, url: str, paths: Sequence[str], body: bytes, *, clients: int, seconds: int
) -> Outcome:
    """`body` is what a PUT sends, and what a GET must receive."""
    with TemporaryDirectory(prefix="fullrank-bench-") as directory:
        listing, sample = Path(directory, "paths"), Path(directory, "body")
        listing.write_text("\n".join(paths))
        sample.write_bytes(body)
        command = ["wrk", "--threads=1", f"--connections={clients}", f"--duration={seconds}s"]
        # wrk leaves answers that come after its timeout out of the percentiles.
        command += [f"--timeout={seconds + 1}s", f"--script={_SCRIPT}", url]
        command += ["--", method, str(listing), str(sample)]
        return parse(subprocess.check_output(command, text=True, errors="replace"))


def parse(output: str) -> Outcome:
    """Insist that every request succeeded, since a refusal is quicker than an answer."""
    last = output.strip().rpartition("\n")[2]
    if not last.startswith("{"):
        raise AssertionError(f"wrk did not run its script:\n{output}")
    counts = json.loads(last)
    if counts["wrong"] or counts["broken"] or not counts["answered"]:
        raise AssertionError(f"Requests failed:\n{output}")
    per_second = counts["answered"] / counts["microseconds"] * 1e6
    return Outcome(counts["sent"], counts["answered"], per_second, counts["p99"] / 1e3)
