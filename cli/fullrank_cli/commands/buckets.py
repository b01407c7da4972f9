"""`fullrank mb`, `rb` and `ls`: buckets, and what is in them."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from fullrank_cli.arguments.options import (
    DataOption,
    JsonOption,
    RecursiveOption,
    TokenOption,
    UrlOption,
    connect,
)
from fullrank_cli.arguments.remote import Remote
from fullrank_cli.output.results import print_json, say
from fullrank_cli.output.tables import print_table
from fullrank_cli.output.units import human_size, moment

if TYPE_CHECKING:
    from fullrank_cli.client import Client, Document

BucketArgument = Annotated[str, typer.Argument(metavar="BUCKET", help="The bucket's name.")]


def mb(
    name: BucketArgument,
    code: Annotated[
        str | None, typer.Option("--code", metavar="CODE", help="For uploads that name no code.")
    ] = None,
    url: UrlOption = None,
    token: TokenOption = None,
    data: DataOption = None,
    as_json: JsonOption = False,
) -> None:
    """Make a bucket, or change its code."""
    with connect(url, token, data) as client:
        bucket, created = client.make_bucket(Remote.parse_bucket(name), code)
    if as_json:
        print_json(bucket)
        return
    outcome = f"Made the bucket {bucket['name']}" if created else f"{bucket['name']} exists already"
    code_used = bucket["code"] or "the cluster's default code"
    say(f"{outcome}. New files in it get {code_used}.")


def rb(
    name: BucketArgument,
    url: UrlOption = None,
    token: TokenOption = None,
    data: DataOption = None,
    as_json: JsonOption = False,
) -> None:
    """Remove an empty bucket."""
    bucket = Remote.parse_bucket(name)
    with connect(url, token, data) as client:
        client.delete_bucket(bucket)
    if as_json:
        print_json({"name": bucket})
    else:
        say(f"Removed the bucket {bucket}.")


def ls(
    place: Annotated[
        str | None, typer.Argument(metavar="[REMOTE]", help="BUCKET, or BUCKET/FOLDER.")
    ] = None,
    recursive: RecursiveOption = False,
    url: UrlOption = None,
    token: TokenOption = None,
    data: DataOption = None,
    as_json: JsonOption = False,
) -> None:
    """List the buckets, or the files in one."""
    with connect(url, token, data) as client:
        if place is not None:
            _print_files(_pages(client, Remote.parse(place), recursive), as_json)
        elif recursive:
            remotes = [Remote(bucket["name"], "") for bucket in client.buckets()]
            pages = (page for remote in remotes for page in _pages(client, remote, recursive))
            _print_files(pages, as_json, with_bucket=True)
        elif as_json:
            print_json({"buckets": client.buckets()})
        else:
            rows = [(b["name"], b["code"], moment(b["created"])) for b in client.buckets()]
            print_table(("Bucket", "Code", "Created"), rows)


def _pages(client: "Client", remote: Remote, recursive: bool) -> Iterator["Document"]:
    """Yield the file of this name and what is in the folder of this name: both can exist."""
    from fullrank_cli.transfers.selection import nothing_at

    found = not remote.key
    if not remote.is_folder and (file := client.find(remote.bucket, remote.key)):
        found = True
        yield {"files": [file], "prefixes": []}
    for page in client.pages(remote.bucket, remote.prefix, "" if recursive else "/"):
        found = found or bool(page["files"] or page["prefixes"])
        yield page
    if not found:
        raise nothing_at(remote)


def _print_files(pages: Iterator["Document"], as_json: bool, *, with_bucket: bool = False) -> None:
    if as_json:
        files, prefixes = [], []
        for page in pages:
            files += page["files"]
            prefixes += page["prefixes"]
        print_json({"files": files, "prefixes": prefixes})
        return
    # Columns of a fixed width, so that each page is printed as it comes.
    for page in pages:
        rows = [(prefix, "", "folder", "") for prefix in page["prefixes"]]
        for file in page["files"]:
            name = f"{file['bucket']}/{file['key']}" if with_bucket else file["key"]
            rows.append((name, moment(file["modified"]), human_size(file["size"]), file["code"]))
        for name, modified, size, code in sorted(rows):
            say(f"{modified:20}  {size:>10}  {code:10}  {name}")
