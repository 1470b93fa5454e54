"""Tables as terminal text, CSV, Markdown and LaTeX. Names in them are users' text, and are escaped only here."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from rich.cells import cell_len

from loudar_jax.evaluation.intervals import Bounded
from loudar_jax.plain_text import printable

_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "↓": r"$\downarrow$",
    "↑": r"$\uparrow$",
    "−": "$-$",
}


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""
    labels: int = 1  # the leading columns, which name a row


def format_number(value: float | None, decimals: int) -> str:
    return "n/a" if value is None else f"{value:z.{decimals}f}".replace("-", "−")


def format_estimate(figure: Bounded, decimals: int) -> str:
    value, low, high = (format_number(number, decimals) for number in figure)
    return value if figure.low is None else f"{value} [{low}, {high}]"


def as_text(table: Table, width: int) -> str:
    """Aligned columns. Those that do not fit in `width` continue in a block below."""
    columns = []
    for index, cells in enumerate(zip(*_escaped(table, str), strict=True)):
        gaps = [" " * (max(map(cell_len, cells)) - cell_len(cell)) for cell in cells]
        columns.append([c + gap if index < table.labels else gap + c for c, gap in zip(cells, gaps, strict=True)])
    blocks = [columns[: table.labels]]
    for column in columns[table.labels :]:
        if len(blocks[-1]) > table.labels and sum(cell_len(c[0]) + 3 for c in [*blocks[-1], column]) - 3 > width:
            blocks.append(columns[: table.labels])
        blocks[-1].append(column)
    parts = ["\n".join("   ".join(row) for row in zip(*block, strict=True)) for block in blocks]
    return "\n\n".join([*parts, printable(table.caption)]).rstrip() + "\n"


def as_markdown(table: Table) -> str:
    header, *rows = _escaped(table, _markdown)
    rule = ["---"] * table.labels + ["---:"] * (len(header) - table.labels)
    lines = [f"| {' | '.join(row)} |" for row in (header, rule, *rows)]
    return "\n".join([*lines, "", _markdown(printable(table.caption))]).rstrip() + "\n"


def _markdown(text: str) -> str:
    # A bracket makes a link only before "(" or "[", so intervals stay readable in the source.
    return re.sub(r"[\\`*_<>|&~$]|\](?=[(\[])", r"\\\g<0>", text)


def as_latex(table: Table, environment: str = "tabular") -> str:
    """A booktabs table for `\\input`; `longtable` as the environment lets it run over pages."""
    header, *rows = (" & ".join(row) + r" \\" for row in _escaped(table, _latex))
    alignment = "l" * table.labels + "r" * (len(table.header) - table.labels)
    lines = [f"% {printable(table.caption)}", rf"\begin{{{environment}}}{{{alignment}}}", r"\toprule", header]
    return "\n".join([*lines, r"\midrule", *rows, r"\bottomrule", rf"\end{{{environment}}}", ""])


def _latex(text: str) -> str:
    escaped = "".join(_LATEX.get(character, character) for character in text)
    # At the start of a row, these would be read as an argument of the "\\" or the rule before it.
    return "{}" + escaped if escaped.lstrip().startswith(("[", "*", "(")) else escaped


def _escaped(table: Table, escape: Callable[[str], str]) -> list[list[str]]:
    return [[escape(printable(cell)) for cell in row] for row in (table.header, *table.rows)]
