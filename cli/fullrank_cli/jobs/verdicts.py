"""Whether a job that has ended did what it was asked to."""

from fullrank_cli.client import Document
from fullrank_cli.output.units import counted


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


def caveats(job: Document) -> list[str]:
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
