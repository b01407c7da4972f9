"""One code's round of a drill: store, harm under load, wait for the healing, and prove it."""

import time
from collections.abc import Mapping

from fullrank_cli.client import Document
from fullrank_cli.output.units import counted, human_duration
from fullrank_cli.sandbox.drills.load import Load, misreading
from fullrank_cli.sandbox.drills.results import Result, traffic_of
from fullrank_cli.sandbox.drills.stage import PATIENCE_SECONDS, Harm, Stage

# All that the gateway keeps.
_JOBS = 1_000


async def run_round(stage: Stage, code: str, harm: Harm) -> Result:
    """Leaves no file behind, or the next round's repairs would count its pieces too."""
    client = stage.client
    await client.make_bucket(stage.bucket, code)
    for key, content in stage.stock.items():
        await client.put_bytes(stage.bucket, key, content)
    earlier = {job["id"] for job in await client.jobs(_JOBS)}
    async with Load(stage) as load:
        harmed = await harm.inflict()
        began = time.monotonic()
        await harm.respond()
        healed = await stage.heals()
        seconds = time.monotonic() - began
    # The load's last uploads may have begun before the gateway knew of the harm.
    healed = healed and await stage.heals()
    jobs = [
        job
        for job in await client.jobs(_JOBS)
        if job["id"] not in earlier and job["kind"] in ("repair", "scrub")
    ]

    files = {**stage.stock, **load.written}
    readings = [await misreading(client, stage.bucket, *file) for file in files.items()]
    misread = list(filter(None, readings))
    failures = []
    if misread:
        failures.append(f"{counted(len(misread), 'file')} did not read back. {misread[0]}")
    if healed:
        failures += await _weaknesses(stage, files, jobs)
    elif not misread:
        failures.append(f"The cluster had not healed after {PATIENCE_SECONDS} seconds.")
    failures += await harm.audit(jobs)
    if errors := load.errors:
        failures.append(f"The load met {counted(len(errors), 'error')}. {errors[0]}")
    for failure in failures:
        stage.narrate(f"  FAILED: {failure}")
    if not failures:
        stage.narrate(
            f"  Healed in {human_duration(seconds)}. All {len(files)} files read back identical "
            "with their full margin, and a scrub is clean."
        )
    for key in files:
        await client.delete(stage.bucket, key)
    return Result(
        code=code,
        seconds=round(seconds, 3),
        harmed_pieces=harmed,
        lost_files=len(misread),
        verified_files=len(files) - len(misread),
        load_operations=load.operations,
        load_errors=len(errors),
        failures=failures,
        **traffic_of(jobs),
    )


async def _weaknesses(stage: Stage, files: Mapping[str, bytes], jobs: list[Document]) -> list[str]:
    """Say what keeps a cluster that looks healed from being as good as before."""
    problems = [f"A {job['kind']} failed. {job['error']}" for job in jobs if job["error"]]
    layouts = [await stage.layout(key) for key in files]
    if weak := sum(layout["survives"] < stage.tolerance for layout in layouts):
        problems.append(f"The margin of {counted(weak, 'file')} is less than the code's.")
    scrub = await stage.client.wait(await stage.client.start_scrub())
    if scrub["state"] != "done":
        problems.append(f"The last scrub did not finish. {scrub['error']}")
    if bad := scrub["damaged_pieces"] + scrub["missing_pieces"] + scrub["skipped_pieces"]:
        problems.append(f"The last scrub found {counted(bad, 'piece')} bad or out of reach.")
    return problems
