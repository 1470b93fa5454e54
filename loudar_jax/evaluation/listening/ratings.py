"""Read the mushra.csv that webMUSHRA's service/write.php appends to, or that a spreadsheet has saved as CSV UTF-8.

Its columns are session_test_id, the questionnaire's answers, session_uuid (not in older releases), trial_id,
rating_stimulus, rating_score, rating_time and rating_comment.
"""

import csv
import io
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator
from pathlib import Path

from loudar_jax.errors import LoudarError, explaining

REFERENCE, ANCHOR = "reference", "anchor"

Session = dict[tuple[str, str], float]  # one listener's scores, by trial and condition

_REQUIRED = ("trial_id", "rating_stimulus", "rating_score")
_SCORE = re.compile(r"\+?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?")

MOST_BYTES = 50_000_000
_TITLE_LINES = 50


def read_ratings(path: Path, notify: Callable[[str], None] = lambda message: None) -> dict[str, Session]:
    """Each listener's session, by session_uuid, or else by the questionnaire's answers."""
    sittings: dict[str, list[Session]] = defaultdict(lambda: [{}])
    repeats, first_clash = 0, 0
    rows = dict(read_rows(path, _REQUIRED))
    ratings = [_rating(row, f"{path}, line {line}") for line, row in rows.items()]
    names: list[tuple[str, ...]] = [
        (_listener(row), *item) for row, (item, _) in zip(rows.values(), ratings, strict=True)
    ]
    for column in range(3):
        respelled = _respellings(names, column)
        for typed, meant in respelled.items():
            notify(f"{path}: {typed!r} is read as {meant!r}. If they are not the same, rename one.")
        names = [(*own[:column], respelled.get(own[column], own[column]), *own[column + 1 :]) for own in names]
    for (line, row), (listener, trial, condition), (_, score) in zip(rows.items(), names, ratings, strict=True):
        item, own = (trial, condition), sittings[listener]
        if item in own[-1] and "session_uuid" in row:
            if own[-1][item] != score:
                raise LoudarError(f"{path}, line {line}: this session has already rated {item[1]} here. Delete one.")
            repeats += 1
        elif item in own[-1]:
            own.append({})
            first_clash = first_clash or line
        own[-1][item] = score
    if not sittings:
        raise LoudarError(f"{path}: holds no ratings. Run the test first.")
    if repeats:
        notify(f"{path}: {repeats} rows repeat earlier ones, as when Send is pressed twice. Each counts once.")
    # Sessions with equal answers are told apart by position alone, which holds only while each is a whole block.
    if any(session.keys() != own[0].keys() for own in sittings.values() for session in own):
        raise LoudarError(
            f"{path}, line {first_clash}: repeats a rating, and nothing says whose it is. "
            "Use the file in webMUSHRA's own row order, or add a session_uuid column."
        )
    return {
        listener if len(own) == 1 else f"{listener} ({number})": session
        for listener, own in sittings.items()
        for number, session in enumerate(own, 1)
    }


def _rating(row: dict[str, str], place: str) -> tuple[tuple[str, str], float]:
    if empty := [column for column in (*_REQUIRED, "session_uuid") if row.get(column) == ""]:
        raise LoudarError(f"{place}: {empty[0]} is empty. Fill it in, or delete the row.")
    trial, condition, text = (unicodedata.normalize("NFC", row[column]) for column in _REQUIRED)
    score = float(text.replace(",", ".")) if _SCORE.fullmatch(text) else -1
    if not 0 <= score <= 100:
        raise LoudarError(f"{place}: the score {text[:40]!r} is not a number from 0 to 100. Correct it.")
    return (trial, condition), score


def _respellings(names: list[tuple[str, ...]], column: int) -> dict[str, str]:
    """The commonest spelling, for each name that retyping has changed in case, width, spacing or a last full stop.

    Two spellings that occur with the same listener, trial or condition in the other columns are two names.
    """
    counts, company = Counter(own[column] for own in names), defaultdict(set)
    for own in names:
        company[own[column]].add(own[:column] + own[column + 1 :])
    alike = defaultdict(list)
    for name, _ in counts.most_common():
        alike[" ".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".")].append(name)
    respelled: dict[str, str] = {}
    for plain, spellings in alike.items():
        places = [company[name] for name in spellings]
        if sum(map(len, places)) == len(set().union(*places)):
            meant = REFERENCE if plain == REFERENCE else spellings[0]  # screening looks for it by name
            respelled |= {name: meant for name in spellings if name != meant}
    return respelled


def _listener(row: dict[str, str]) -> str:
    if "session_uuid" in row:
        return row["session_uuid"]
    # The questionnaire's columns precede trial_id. One added after it, such as a formula, says nothing of the listener.
    columns = list(row)[: list(row).index("trial_id")] or list(row)
    answers = [row[name] for name in columns if not name.startswith(("rating_", "trial_id", "session_test_id"))]
    return " ".join(filter(None, answers)) or "listener"


def read_rows(path: Path, required: Collection[str]) -> Iterator[tuple[int, dict[str, str]]]:
    """The line number and trimmed cells of each row, by column name in lower case with underscores."""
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
            if any(cells) and not set(required) <= set(map(_column_name, cells)):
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
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise LoudarError(f"{path}, line {line}: is not UTF-8 text. Save the file as CSV UTF-8.") from error


def _find_header(path: Path, lines: list[str], required: Collection[str]) -> tuple[int, str, list[str]]:
    for number, line in enumerate(lines[:_TITLE_LINES]):
        for delimiter in ",;\t|":
            cells = next(csv.reader([line[: csv.field_size_limit()]], delimiter=delimiter, skipinitialspace=True))
            header = [_column_name(cell) for cell in cells]
            if set(required) <= set(header):
                if twice := [name for name in required if header.count(name) > 1]:
                    raise LoudarError(f"{path}, line {number + 1}: has two {twice[0]} columns. Rename one.")
                return number, delimiter, header
    raise LoudarError(f"{path}: has no header row with {', '.join(required)}. Give mushra.csv, as CSV UTF-8.")


def _column_name(cell: str) -> str:
    return "_".join(cell.lower().replace("-", " ").split())
