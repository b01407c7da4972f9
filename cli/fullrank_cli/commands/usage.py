"""`fullrank du`: what is stored, and what could still be."""

from typing import TYPE_CHECKING, Annotated

import typer

from fullrank_cli.arguments.cluster import ClusterFlags, cluster_command
from fullrank_cli.arguments.options import JsonOption
from fullrank_cli.arguments.remote import Remote
from fullrank_cli.client import Document
from fullrank_cli.output.results import print_json, say
from fullrank_cli.output.tables import print_table
from fullrank_cli.output.units import counted, human_size

if TYPE_CHECKING:
    from fullrank_cli.client.api import Client

FIGURES = ("Files", "Size", "Stored")


@cluster_command
async def du(
    place: Annotated[
        str | None, typer.Argument(metavar="[REMOTE]", help="BUCKET, or BUCKET/FOLDER.")
    ] = None,
    *,
    cluster: ClusterFlags,
    as_json: JsonOption = False,
) -> None:
    """Show how much is stored, and how much more fits.

    "Size" is that of the files, and "Stored" that of their pieces. A folder's files are counted
    one by one.
    """
    async with cluster.connect() as client:
        usage = await (client.usage() if place is None else _count(client, Remote.parse(place)))
    if as_json:
        print_json(usage)
        return
    if place is None:
        rows = [*((each["bucket"], each) for each in usage["buckets"]), ("Total", usage)]
    else:
        rows = [(place, usage)]
    headers = ("Bucket" if place is None else "Name", *FIGURES)
    print_table(headers, [(name, *figures_of(each)) for name, each in rows], right=FIGURES)
    remarks = [
        f"Unfinished uploads in {name} take more: {describe_parts(each['unfinished'])}."
        for name, each in (rows[:-1] if place is None else rows)
        if each["unfinished"]["parts"]
    ]
    if usage.get("usable_free_bytes") is not None:
        remarks.append(f"Free: {describe_free_space(usage)}.")
    if remarks:
        say()
    for remark in remarks:
        say(remark)


def figures_of(usage: Document) -> tuple[str | None, ...]:
    """A gateway of release 0.1.0 gives none."""
    if "stored_bytes" not in usage:
        return (None,) * len(FIGURES)
    return f"{usage['files']:,}", human_size(usage["bytes"]), human_size(usage["stored_bytes"])


def describe_parts(parts: Document) -> str:
    size, stored = human_size(parts["bytes"]), human_size(parts["stored_bytes"])
    return f"{counted(parts['parts'], 'part')} of {size} in all, {stored} stored"


def describe_free_space(usage: Document) -> str:
    if usage["default_code"] is None:
        return "unknown, as the cluster has no default code"
    return f"about {human_size(usage['usable_free_bytes'])} of files under {usage['default_code']}"


async def _count(client: "Client", remote: Remote) -> Document:
    """Add up the folder of this name and the file of this name, as `ls` lists both."""
    from fullrank_cli.transfers.selection import nothing_at

    files = dict.fromkeys(("files", "bytes", "stored_bytes"), 0)
    parts = dict.fromkeys(("parts", "bytes", "stored_bytes"), 0)
    async for page in client.usage_pages(remote.bucket, remote.prefix):
        files = {name: files[name] + page[name] for name in files}
        parts = {name: parts[name] + page["unfinished"][name] for name in parts}
    if not remote.is_folder and await client.find(remote.bucket, remote.key):
        file = await client.layout(remote.bucket, remote.key)
        files["files"] += 1
        files["bytes"] += file["size"]
        files["stored_bytes"] += sum(x["piece_size"] * len(x["pieces"]) for x in file["extents"])
    if remote.key and not (files["files"] or parts["parts"]):
        raise nothing_at(remote)
    return {"bucket": remote.bucket, "prefix": remote.prefix, **files, "unfinished": parts}
