"""Tables on stdout. Every cell is plain text, never markup."""

import sys
from collections.abc import Collection, Iterable, Mapping, Sequence

from fullrank_cli.output.text import safe

# A pipe has no width, and a folded row would defeat grep.
_PIPE_WIDTH = 1 << 16


def print_table(
    headers: Sequence[str], rows: Iterable[Sequence[object]], *, right: Collection[str] = ()
) -> None:
    """Print rows under the headers, if any has text. Columns named in `right` align right."""
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=None, pad_edge=False, show_header=any(headers))
    for header in headers:
        heading = Text(safe(header))
        table.add_column(heading, justify="right" if header in right else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text("-" if cell is None else safe(str(cell))) for cell in row))
    on_terminal = bool(sys.stdout and sys.stdout.isatty())
    console = Console(force_terminal=on_terminal, width=None if on_terminal else _PIPE_WIDTH)
    # Left to write for itself, rich would exit in silence at a closed pipe.
    with console.capture() as capture:
        console.print(table)
    print("\n".join(line.rstrip(" ") for line in capture.get().splitlines()), flush=True)


def print_fields(fields: Mapping[str, object]) -> None:
    """Print one thing's properties, a name and a value on each line."""
    print_table(("", ""), fields.items())
