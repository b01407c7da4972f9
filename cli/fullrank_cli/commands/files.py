"""`fullrank put`, `get`, `stat` and `rm`."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from fullrank.disk import make_directory
from fullrank.errors import FullrankError
from fullrank_cli.arguments.options import (
    DataOption,
    JsonOption,
    RecursiveOption,
    TokenOption,
    UrlOption,
    connect,
    takes_stdout,
)
from fullrank_cli.arguments.remote import Remote
from fullrank_cli.output.progress import count_bar, progress_bar
from fullrank_cli.output.results import note, print_json, say
from fullrank_cli.output.tables import print_fields, print_table
from fullrank_cli.output.units import counted, human_size, moment
from fullrank_cli.streams import bytes_left, is_terminal, local_path, reading, save

RemoteArgument = Annotated[str, typer.Argument(metavar="REMOTE", help="BUCKET/KEY.")]

_OR_RECURSIVE = ", or pass -r for all its files"
_PASS_RECURSIVE = "Pass -r for all its files."


def put(
    file: Annotated[str, typer.Argument(metavar="FILE", help="The file, or - for stdin.")],
    place: RemoteArgument,
    recursive: RecursiveOption = False,
    code: Annotated[
        str | None,
        typer.Option("--code", metavar="CODE", help="Default: the bucket's, or the cluster's."),
    ] = None,
    url: UrlOption = None,
    token: TokenOption = None,
    data: DataOption = None,
    as_json: JsonOption = False,
) -> None:
    """Upload a file, or with -r a folder.

    A REMOTE that is a bucket or ends in "/" takes the file's name. With -r, what is in the
    folder goes below REMOTE.
    """
    from fullrank_cli.transfers.uploads import upload, upload_folder

    remote, path = Remote.parse(place), local_path(file)
    if file != "-" and path.is_dir():
        if not recursive:
            raise FullrankError(f"{file} is a folder. Pass -r to upload what is in it.")
        with connect(url, token, data) as client:
            upload_folder(client, path, remote, code).report("stored", as_json=as_json)
        return
    if remote.is_folder:
        if file == "-":
            raise FullrankError(f"Standard input has no name. Write {remote}NAME.")
        remote = Remote(remote.bucket, remote.key + path.name)
    with (
        reading(file) as source,
        connect(url, token, data) as client,
        progress_bar(str(remote), bytes_left(source), hidden=source.isatty()) as advance,
    ):
        stored = upload(
            client, source, remote, name=file, code=code, on_chunk=lambda chunk: advance(len(chunk))
        )
    if as_json:
        print_json(stored)
    else:
        say(f"Stored {remote}: {human_size(stored['size'])} under {stored['code']}.")
    if warning := stored.get("warning"):
        note(warning)


def get(
    place: RemoteArgument,
    file: Annotated[str, typer.Argument(metavar="FILE", help="A file, a folder, or - for stdout.")],
    recursive: RecursiveOption = False,
    url: UrlOption = None,
    token: TokenOption = None,
    data: DataOption = None,
    as_json: JsonOption = False,
) -> None:
    """Download a file, or with -r a folder.

    A file gets its name only once it is whole. With -r, what is below REMOTE goes into the
    folder FILE, and never anywhere else.
    """
    from fullrank_cli.transfers.downloads import download_folder, is_file_name
    from fullrank_cli.transfers.selection import select, unless_folder

    path = local_path(file)
    if recursive:
        if file == "-":
            raise typer.BadParameter("-r needs a folder, not stdout", param_hint="FILE")
        with connect(url, token, data) as client:
            files, prefix = select(client, Remote.parse(place))
            download_folder(client, files, prefix, path).report("fetched", as_json=as_json)
        return
    remote = Remote.parse_file(place, _OR_RECURSIVE)
    if into_folder := file != "-" and (file.endswith("/") or path.is_dir()):
        name = remote.key.rpartition("/")[2]
        if not is_file_name(name):
            raise FullrankError(
                f"{remote} ends in no file name. Give one, or pass -r for a folder."
            )
        file = f"{file.removesuffix('/')}/{name}"
    to_stdout = takes_stdout(file, as_json)
    with (
        connect(url, token, data) as client,
        unless_folder(client, remote, _PASS_RECURSIVE),
        client.get(remote.bucket, remote.key) as (total, chunks),
    ):
        if into_folder:
            make_directory(Path(file).parent)
        with progress_bar(place, total, hidden=is_terminal(file)) as advance:
            size = save(chunks, file, advance)
    if as_json:
        print_json({"bucket": remote.bucket, "key": remote.key, "size": size, "file": file})
    elif not to_stdout:
        say(f"Fetched {remote} into {file}: {human_size(size)}.")


def stat(
    place: Annotated[str, typer.Argument(metavar="REMOTE", help="BUCKET/KEY.")],
    url: UrlOption = None,
    token: TokenOption = None,
    data: DataOption = None,
    as_json: JsonOption = False,
) -> None:
    """Describe a file, and show where its pieces are."""
    from fullrank_cli.transfers.selection import unless_folder

    remote = Remote.parse_file(place)
    with (
        connect(url, token, data) as client,
        unless_folder(client, remote, "`fullrank ls` lists it."),
    ):
        layout = client.layout(remote.bucket, remote.key)
    if as_json:
        print_json(layout)
        return
    survives = layout["survives"]
    print_fields(
        {
            "File": remote,
            "Size": f"{human_size(layout['size'])} ({counted(layout['size'], 'byte')})",
            "Code": layout["code"],
            "Survives": f"the loss of {counted(survives, 'more node')}"
            if survives >= 0
            else "nothing: it cannot be read now",
            "Modified": moment(layout["modified"]),
            "Type": layout["content_type"],
            "ETag": layout["etag"],
            "Digest": layout["digest"],
            **{f"Metadata {name}": value for name, value in layout["metadata"].items()},
        }
    )
    rows = [
        (number, piece["index"], human_size(extent["piece_size"]), piece["node"], piece["state"])
        for number, extent in enumerate(layout["extents"])
        for piece in extent["pieces"]
    ]
    if rows:
        headers = ("Extent", "Piece", "Size", "Node", "State")
        say()
        print_table(headers, rows, right=headers[:3])


def rm(
    place: RemoteArgument,
    recursive: RecursiveOption = False,
    url: UrlOption = None,
    token: TokenOption = None,
    data: DataOption = None,
    as_json: JsonOption = False,
) -> None:
    """Delete a file, or with -r a folder."""
    from fullrank_cli.transfers.batch import Tally, batch_of
    from fullrank_cli.transfers.selection import select, unless_folder

    remote = Remote.parse(place) if recursive else Remote.parse_file(place, _OR_RECURSIVE)
    with connect(url, token, data) as client:
        if not recursive:
            with unless_folder(client, remote, _PASS_RECURSIVE):
                client.delete(remote.bucket, remote.key)
            if as_json:
                print_json({"bucket": remote.bucket, "key": remote.key})
            else:
                say(f"Deleted {remote}.")
            return

        def delete(key: str, size: int) -> int:
            client.delete(remote.bucket, key)
            return size

        files, tally = select(client, remote)[0], Tally()
        with count_bar(place) as show, batch_of(client, tally) as batch:
            for file in files:
                key = file["key"]
                batch.add(f"{remote.bucket}/{key}", partial(delete, key, file["size"]))
                show(tally.files, len(files))
    tally.report("deleted", as_json=as_json)
