#!/usr/bin/env python3
"""Write docs/api.md, from the signatures and docstrings of the public names. It reads the source, and imports none."""

import ast
import re
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "loudar_jax"
PAGE = PACKAGE.with_name("docs") / "api.md"

OPENING = """\
# API reference

<!-- Written by scripts/api_page.py. Edit the docstrings, and run that. -->

These are all the public names of `import loudar_jax as lj`. The modules that hold them may change.
"""
# Each section's title, and the rooms whose names it holds.
SECTIONS = {
    "Restoring": ("restoration", "hybrid.waveform", "inverses"),
    "Priors, codecs and networks": ("priors", "codecs", "models"),
    "The sampler and its parts": ("sampling", "operators", "hybrid"),
    "Training": ("training",),
    "Effects and evaluation": ("effects", "evaluation"),
    "Errors": ("errors",),
}
Definition = ast.FunctionDef | ast.ClassDef


def definitions(listing: Path, prefix: str = "") -> Iterator[tuple[str, str, Path]]:
    """The public name, module and file of all that a listing imports. A package stands for its own listing."""
    for line in (each for each in ast.parse(listing.read_text("utf-8")).body if isinstance(each, ast.ImportFrom)):
        module = str(line.module).removeprefix(f"{PACKAGE.name}.")
        place = PACKAGE.joinpath(*module.split("."))
        for name in (alias.name for alias in line.names):
            if (place / name).is_dir():
                yield from definitions(place / name / "__init__.py", f"{name}.")
            else:
                yield prefix + name, module, place.with_suffix(".py")


def signature(function: ast.FunctionDef) -> str:
    for argument in ast.walk(function.args):
        if isinstance(argument, ast.arg):
            argument.annotation = None
    return f"({re.sub(r'^self(, )?', '', ast.unparse(function.args))})"


def constructor(owner: ast.ClassDef) -> str:
    """A class's fields with their defaults. Empty if it has none, or users do not make one themselves."""
    fields = [x for x in owner.body if isinstance(x, ast.AnnAssign) and "ClassVar" not in ast.unparse(x.annotation)]
    parts = ["=".join(ast.unparse(part) for part in (each.target, each.value) if part) for each in fields]
    is_made = parts and not any("struct.field" in part for part in parts)
    return f"({', '.join('*' if part == '_' else part for part in parts)})" if is_made else ""


def prose(node: Definition) -> str:
    """The docstring, with a list in place of its `Args` or `Attributes`."""
    text = re.sub(r"\n {8}", " ", ast.get_docstring(node) or "")
    return re.sub(r"^    (\w+): ", r"- `\1`: ", re.sub(r"^(Args|Attributes):\n", "", text, flags=re.M), flags=re.M)


def members(owner: ast.ClassDef, lines: list[str]) -> Iterator[str]:
    """A class's fields and methods that have a comment or a docstring."""
    for node in owner.body:
        if isinstance(node, ast.FunctionDef) and not node.name.startswith("_") and prose(node):
            is_property = any(ast.unparse(each) == "property" for each in node.decorator_list)
            yield f"- `.{node.name}{'' if is_property else signature(node)}`: {' '.join(prose(node).split())}"
        elif isinstance(node, ast.AnnAssign) and (said := re.search(r"  # (?!noqa)(.+)", lines[node.lineno - 1])):
            yield f"- `.{ast.unparse(node.target)}`: {said[1]}"


def entry(name: str, path: Path) -> str:
    source = path.read_text("utf-8")
    node = next(x for x in ast.parse(source).body if isinstance(x, Definition) and x.name == name.split(".")[-1])
    if not prose(node):
        raise ValueError(f"lj.{name} has no docstring.")
    if isinstance(node, ast.FunctionDef):
        call, listed = signature(node), ""
    else:
        call, listed = constructor(node), "\n".join(members(node, source.splitlines()))
    heading = f"### [`{name}`](../{path.relative_to(PACKAGE.parent).as_posix()})"
    return "\n\n".join(filter(None, [heading, f"`lj.{name}{call}`" * bool(call), prose(node), listed]))


def page() -> str:
    def section(definition: tuple[str, str, Path]) -> int:
        return next(number for number, rooms in enumerate(SECTIONS.values()) if definition[1].startswith(rooms))

    found = sorted(definitions(PACKAGE / "__init__.pyi"), key=lambda each: (section(each), each[0].lower()))
    parts = [OPENING.rstrip()]
    for number, own in groupby(found, section):
        parts += [f"## {list(SECTIONS)[number]}", *(entry(name, path) for name, _, path in own)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
