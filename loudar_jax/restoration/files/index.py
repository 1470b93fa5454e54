"""A folder's index page and its CSV. They come from the reports, so skipped files and other shards are in them."""

import hashlib
from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import NamedTuple
from urllib.parse import quote

from loudar_jax.effects.kinds import EFFECT_KINDS
from loudar_jax.errors import LoudarError
from loudar_jax.plain_text import as_csv
from loudar_jax.restoration.files.targets import Target
from loudar_jax.restoration.findings import FIGURES, Found, figures_in_words
from loudar_jax.restoration.report.html import HEAD_BYTES, data_of, document, text
from loudar_jax.storage.locations import Location, read_if_there, write_text

INDEX = "index"


class _Row(NamedTuple):
    name: str
    page: str
    found: Found
    trouble: str


def write_index(
    folder: Location,
    targets: Sequence[Target],
    pages: Mapping[Location, Location],
    errors: Mapping[Location, LoudarError | None],
    overwrite: bool,
) -> None:
    """Write index.html and index.csv. Earlier ones are replaced, unless the user has edited the table."""
    rows = []
    for source, output, error in (target for target in targets if folder in target.output.parents):
        page, error = pages.get(output), error or errors.get(source)
        found = data_of(read_if_there(page, HEAD_BYTES) or b"") if page and not error else None
        trouble = "" if isinstance(found, list) else str(error or "Not restored yet.")
        rows.append(
            _Row(_within(folder, output), _within(folder, page or output), [] if trouble else found or [], trouble)
        )
    if not rows:
        return
    page, table, csv = folder / f"{INDEX}.html", folder / f"{INDEX}.csv", _csv(rows)
    old_page, old_table = read_if_there(page, HEAD_BYTES), read_if_there(table)
    known = data_of(old_page or b"")
    known = known if isinstance(known, dict) else {}
    # The page goes first and knows both tables, so that a stop between the two files does no harm.
    ours = [_digest(csv.encode()), *([] if old_table is None else [_digest(old_table)])]
    edited = {page: old_page is not None and not known, table: ours[-1] not in [ours[0], *known.get("tables", ())]}
    for path, is_users in edited.items():
        if is_users and not overwrite:
            raise LoudarError(f"{path}: is not as we wrote it, and was left alone. Move it, and run this again.")
    write_text(page, document(f"{folder.name}, restored", "loudar-jax", {"tables": ours}, _body(folder, rows)))
    write_text(table, csv)


def _within(folder: Location, path: Location) -> str:
    return PurePath(str(path)).relative_to(str(folder)).as_posix()


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def _csv(rows: Sequence[_Row]) -> str:
    """A line for each finding, and one for a file without any."""
    columns = ["kind", "name", *FIGURES]
    lines = [[row.name, *map(entry.get, columns), row.trouble] for row in rows for entry in row.found or [{}]]
    return as_csv(["file", *columns, "error"], lines)


def _body(folder: Location, rows: Sequence[_Row]) -> str:
    present = [entry["kind"] for row in rows for entry in row.found]
    kinds = [kind for kind in dict.fromkeys([*EFFECT_KINDS, *present]) if kind in present] or [""]

    def cell(found: Found, kind: str) -> str:
        own = [entry for entry in found if entry["kind"] == kind]
        return "<br>".join(text(f"{each['name']}: " * (each["name"] != kind) + figures_in_words(each)) for each in own)

    def line(row: _Row) -> str:
        if row.trouble:
            return f'<tr><td>{text(row.name)}<td colspan="{len(kinds)}" class="failed">{text(row.trouble)}'
        link = f'<a href="./{quote(row.page, errors="surrogateescape")}">{text(row.name)}</a>'
        cells = "".join(f"<td>{cell(row.found, kind)}" for kind in kinds)
        return f"<tr><td>{link}" + (cells if row.found else f'<td colspan="{len(kinds)}">Nothing found')

    restored = sum(not row.trouble for row in rows)
    return f"""<h1>{text(folder.resolve().name)}</h1>
<p>{restored} of {len(rows)} restored. Levels are against the dry result. Each name leads to its report, and
<a href="{INDEX}.csv">{INDEX}.csv</a> has the same figures.</p>
<table><tr><th>File{"".join(f"<th>{text(kind.capitalize())}" for kind in kinds)}
{"".join(map(line, rows))}</table>"""
