"""`fullrank encode` and `fullrank decode`: pieces as plain files, with no cluster."""

from contextlib import closing
from typing import Annotated

import typer

from fullrank.errors import FullrankError
from fullrank_cli.arguments.code_files import named_code
from fullrank_cli.arguments.options import JsonOption, takes_stdout
from fullrank_cli.output.kernel import checked_kernel
from fullrank_cli.output.progress import progress_bar
from fullrank_cli.output.results import note, print_json, say
from fullrank_cli.output.units import human_size
from fullrank_cli.streams import bytes_left, is_terminal, local_path, reading, saving


def encode(
    file: Annotated[str, typer.Argument(metavar="FILE", help="The file, or - for stdin.")],
    folder: Annotated[str, typer.Argument(metavar="DIR", help="A folder that holds no pieces.")],
    code_name: Annotated[
        str, typer.Option("--code", metavar="CODE", help="A code's name, or a matrix file.")
    ] = "mds-4-2",
    as_json: JsonOption = False,
) -> None:
    """Cut a file into pieces in a folder, with no cluster."""
    from fullrank.pieces.folder import encode_to_folder

    code = named_code(code_name)
    kernel = checked_kernel()
    with reading(file) as source, progress_bar(file, bytes_left(source)) as advance:
        encoded = encode_to_folder(source, local_path(folder), code, advance)
    stored = sum(path.stat().st_size for path in encoded.pieces)
    if as_json:
        print_json(
            {
                "code": code.name,
                "size": encoded.size,
                "stored_bytes": stored,
                "survives": code.survives(),
                "pieces": [str(path) for path in encoded.pieces],
                "kernel": kernel,
            }
        )
    else:
        say(
            f"Encoded {human_size(encoded.size)} under {code.name} into {folder}: "
            f"{human_size(stored)} stored, and any {code.survives()} of {code.n} "
            "pieces may be lost."
        )


def decode(
    folder: Annotated[str, typer.Argument(metavar="DIR", help="The pieces, under any names.")],
    file: Annotated[str, typer.Argument(metavar="FILE", help="The file, or - for stdout.")],
    as_json: JsonOption = False,
) -> None:
    """Rebuild a file from the pieces in a folder.

    Goes round missing pieces and bad blocks, and reports those that it meets. It reads only
    the blocks that it needs, so damage to a spare piece can go unseen.
    """
    from fullrank.pieces.folder import FolderDecoder

    to_stdout = takes_stdout(file, as_json)
    kernel = checked_kernel()
    with closing(FolderDecoder(local_path(folder))) as decoder:
        if file != "-" and decoder.holds(local_path(file)):
            raise FullrankError(f"{file} is a piece. Choose another name for the decoded file.")
        with (
            progress_bar(file, decoder.size, hidden=is_terminal(file)) as advance,
            saving(file, advance) as write,
        ):
            for chunk in decoder.chunks():
                write(chunk)
    for reason in decoder.damaged.values():
        note(reason)
    if decoder.missing:
        note(f"Missing or unreadable pieces: {', '.join(map(str, decoder.missing))}.")
    if as_json:
        print_json(
            {
                "code": decoder.code.name,
                "size": decoder.size,
                "file": file,
                "missing": decoder.missing,
                "damaged": decoder.damaged,
                "kernel": kernel,
            }
        )
    elif not to_stdout:
        say(f"Decoded {human_size(decoder.size)} under {decoder.code.name} into {file}.")
