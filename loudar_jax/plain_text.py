"""Users' text, made safe for a terminal, a page or a spreadsheet."""

import csv
import io
from collections.abc import Iterable, Sequence


def printable(text: str) -> str:
    """`text` with control characters and undecodable bytes spelled out."""
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)


def as_csv(header: Sequence[str], rows: Iterable[Sequence[str | float | None]]) -> str:
    """Numbers keep their precision. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    text = io.StringIO()
    for row in (header, *rows):
        csv.writer(text).writerow(_inert(cell) if isinstance(cell, str) else cell for cell in row)
    return text.getvalue()


def _inert(text: str) -> str:
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
