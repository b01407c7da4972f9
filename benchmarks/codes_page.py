"""Write the table and the plot of docs/codes.md: `python -m benchmarks.codes_page`."""

import re
from pathlib import Path

from fullrank import get_code
from fullrank.codes.figures import Figures, usual_figures

PAGE = Path(__file__).parents[1] / "docs" / "codes.md"
HEADER = "| Code | Nodes | α | Overhead | Losses survived | Repair traffic | Helpers | Terms |"


def main() -> None:
    codes = usual_figures()
    table = "\n".join([HEADER, "|---" * (HEADER.count("|") - 1) + "|", *map(_row, codes), ""])
    page = PAGE.read_text(encoding="utf-8")
    page, count = re.subn(r"^\| Code \| Nodes .*\n(\|.*\n)*", table, page, flags=re.MULTILINE)
    if count != 1:
        raise SystemExit(f"{PAGE} should have one table of codes, and it has {count}.")
    PAGE.write_text(page, encoding="utf-8")


def _row(code: Figures) -> str:
    terms = get_code(code.name).encoder.terms / (code.k * code.alpha)
    repair = f"{code.repair_traffic:.3g} | {code.repair_helpers}" if code.survives else "- | -"
    return (
        f"| `{code.name}` | {code.n} | {code.alpha} | {code.overhead:.2f} | {code.survives} "
        f"| {repair} | {terms:.3g} |"
    )


if __name__ == "__main__":
    main()
