"""Tables as terminal text, CSV, Markdown and LaTeX. Names in them are users' text, and are escaped only here."""

import re
from collections.abc import Callable, Collection, Sequence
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
    "±": r"$\pm$",
}


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""
    labels: int = 1  # the leading columns, which name a row
    bold: Collection[tuple[int, int]] = ()  # the row and column of each cell whose first number is in bold


def format_number(value: float | None, decimals: int) -> str:
    return "n/a" if value is None else f"{value:z.{decimals}f}".replace("-", "−")


def format_estimate(figure: Bounded, decimals: int, spread: float | None = None) -> str:
    value, low, high = (format_number(number, decimals) for number in figure)
    value += "" if spread is None else f" ±{format_number(spread, decimals)}"
    return value if figure.low is None else f"{value} [{low}, {high}]"


def as_text(table: Table, width: int, terminal: bool = False) -> str:
    """Aligned columns. Those that do not fit in `width` continue in a block below. Only a `terminal` shows bold."""
    columns = []
    plain, styled = _escaped(table, str), _escaped(table, str, "\x1b[1m{}\x1b[0m" if terminal else "{}")
    for index, cells in enumerate(zip(*styled, strict=True)):
        lengths = [cell_len(row[index]) for row in plain]
        gaps = [" " * (max(lengths) - length) for length in lengths]
        columns.append([c + gap if index < table.labels else gap + c for c, gap in zip(cells, gaps, strict=True)])
    blocks = [columns[: table.labels]]
    for column in columns[table.labels :]:
        if len(blocks[-1]) > table.labels and sum(cell_len(c[0]) + 3 for c in [*blocks[-1], column]) - 3 > width:
            blocks.append(columns[: table.labels])
        blocks[-1].append(column)
    parts = ["\n".join("   ".join(row) for row in zip(*block, strict=True)) for block in blocks]
    return "\n\n".join([*parts, printable(table.caption)]).rstrip() + "\n"


def as_markdown(table: Table) -> str:
    header, *rows = _escaped(table, _markdown, "**{}**")
    rule = ["---"] * table.labels + ["---:"] * (len(header) - table.labels)
    lines = [f"| {' | '.join(row)} |" for row in (header, rule, *rows)]
    return "\n".join([*lines, "", _markdown(printable(table.caption))]).rstrip() + "\n"


def _markdown(text: str) -> str:
    # A bracket makes a link only before "(" or "[", so intervals stay readable in the source.
    return re.sub(r"[\\`*_<>|&~$]|\](?=[(\[])", r"\\\g<0>", text)


def as_latex(table: Table, environment: str = "tabular") -> str:
    """A booktabs table for `\\input`; `longtable` as the environment lets it run over pages."""
    header, *rows = (" & ".join(row) + r" \\" for row in _escaped(table, _latex, r"\textbf{{{}}}"))
    alignment = "l" * table.labels + "r" * (len(table.header) - table.labels)
    lines = [f"% {printable(table.caption)}", rf"\begin{{{environment}}}{{{alignment}}}", r"\toprule", header]
    return "\n".join([*lines, r"\midrule", *rows, r"\bottomrule", rf"\end{{{environment}}}", ""])


def _latex(text: str) -> str:
    escaped = "".join(_LATEX.get(character, character) for character in text)
    # At the start of a row, these would be read as an argument of the "\\" or the rule before it.
    return "{}" + escaped if escaped.lstrip().startswith(("[", "*", "(")) else escaped


def _escaped(table: Table, escape: Callable[[str], str], bold: str = "{}") -> list[list[str]]:
    header, *rows = ([escape(printable(cell)) for cell in row] for row in (table.header, *table.rows))
    for row, column in table.bold:
        number, space, rest = rows[row][column].partition(" ")
        rows[row][column] = bold.format(number) + space + rest
    return [header, *rows]
