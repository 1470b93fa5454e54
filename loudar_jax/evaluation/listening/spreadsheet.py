"""Rows of a CSV file, however a spreadsheet has saved it: any delimiter, encoding, title or padding."""

import codecs
import csv
import io
from collections.abc import Collection, Iterator
from pathlib import Path

from loudar_jax.errors import LoudarError, explaining

MOST_BYTES = 50_000_000
_TITLE_LINES = 50
# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_rows(path: Path, required: Collection[str]) -> Iterator[tuple[int, dict[str, str]]]:
    """The line number and trimmed cells of each row, by column name in lower case with underscores.

    Bytes that are not UTF-8 come through as surrogates.
    """
    lines = io.StringIO(_read_text(path), newline=None).readlines()
    first, delimiter, header = _find_header(path, lines, required)
    # Strict, since an unclosed quote would otherwise swallow the rows after it.
    reader = csv.reader(lines[first + 1 :], delimiter=delimiter, strict=True, skipinitialspace=True)
    line = first + 2
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells[len(header) :]):
                raise LoudarError(f"{path}, line {line}: has more cells than the header. Line it up with the columns.")
            fence = any(cells) and cells[0].startswith("```") and not any(cells[1:])  # pasted from Markdown
            if any(cells) and not fence and not set(required) <= set(map(_column_name, cells)):
                cells += [""] * (len(header) - len(cells))
                yield line, {name: cell for name, cell in zip(header, cells, strict=False) if name}
            line = first + 2 + reader.line_num
    except csv.Error as error:
        raise LoudarError(f"{path}, line {line}: is not valid CSV ({error}). Check its quotation marks.") from error


def _read_text(path: Path) -> str:
    with explaining(path, "read", "Give the path of a CSV file."), path.open("rb") as file:
        data = file.read(MOST_BYTES + 1)
    if len(data) > MOST_BYTES:
        raise LoudarError(f"{path}: is over {MOST_BYTES // 10**6} MB, too large for ratings. Check the path.")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise LoudarError(f"{path}: is a workbook. Save it as CSV.")
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    text = data.decode(encoding, "surrogateescape" if encoding == "utf-8" else "replace")
    # Joining files leaves marks in the middle; old Windows tools end a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a")


def _find_header(path: Path, lines: list[str], required: Collection[str]) -> tuple[int, str, list[str]]:
    for number, line in enumerate(lines[:_TITLE_LINES]):
        for delimiter in ",;\t|":
            cells = next(csv.reader([line[: csv.field_size_limit()]], delimiter=delimiter, skipinitialspace=True))
            header = [_column_name(cell) for cell in cells]
            if set(required) <= set(header):
                if twice := [name for name in required if header.count(name) > 1]:
                    raise LoudarError(f"{path}, line {number + 1}: has two {twice[0]} columns. Rename one.")
                return number, delimiter, header
    raise LoudarError(f"{path}: has no header row with {', '.join(required)}. Give webMUSHRA's mushra.csv.")


def _column_name(cell: str) -> str:
    return "_".join(cell.lower().replace("-", " ").split())
