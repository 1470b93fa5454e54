"""Match each clean clip with every system's file of the same stem."""

import os
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from loudar_jax.audio.finding import find_audio
from loudar_jax.errors import LoudarError, UsageError


class Clip(NamedTuple):
    name: str
    clean: Path
    outputs: dict[str, Path]  # by system


class Pairing(NamedTuple):
    """The clips that every system has, so that all are compared on the same material, and the files left out."""

    clips: list[Clip]
    unpaired: list[str]  # one line for each file that is left out, with the reason


def name_runs(arguments: Sequence[str]) -> dict[str, list[Path]]:
    """Read `FOLDER` or `NAME=FOLDER`. A folder goes by its own name, with as many parents as tell it apart.

    Folders that are given one `NAME` are runs of one system.
    """
    given = [split_name(argument) for argument in arguments]
    routes = [_route(folder) for name, folder in given if not name]
    systems: dict[str, list[Path]] = {}
    chosen = set()
    for own, folder in given:
        name = own or _shortest_unique(_route(folder), routes)
        if name in systems and not (own and name in chosen):
            raise _same_name(name)
        systems.setdefault(name, []).append(folder)
        chosen.add(own)
    return systems


def name_systems(arguments: Sequence[str]) -> dict[str, Path]:
    """As `name_runs`, where a system has only one folder."""
    systems = name_runs(arguments)
    if repeated := [name for name, folders in systems.items() if len(folders) > 1]:
        raise _same_name(repeated[0])
    return {name: folder for name, (folder,) in systems.items()}


def _same_name(name: str) -> UsageError:
    return UsageError(f"{name}: two systems have this name. Name them apart, as NAME=FOLDER.")


def split_name(argument: str) -> tuple[str, Path]:
    """Split `NAME=FOLDER`. The name is "" if there is none, or if the whole argument is an existing path."""
    name, _, folder = argument.partition("=")
    return (name, Path(folder).expanduser()) if folder and not os.path.lexists(argument) else ("", Path(argument))


def _route(folder: Path) -> tuple[str, ...]:
    return Path(os.path.normpath(folder.absolute())).parts


def _shortest_unique(route: tuple[str, ...], routes: list[tuple[str, ...]]) -> str:
    depths = range(1, len(route) + 1)
    depth = next((d for d in depths if sum(other[-d:] == route[-d:] for other in routes) == 1), 1)
    return "/".join(route[-depth:])


def pair_runs(clean: Path, systems: Mapping[str, Sequence[Path]]) -> tuple[Pairing, dict[str, list[str]]]:
    """Pair every folder of every system. Also gives each system's keys among a clip's `outputs`."""
    for system, folders in systems.items():
        if not folders or len({os.path.realpath(folder) for folder in folders}) < len(folders):
            raise UsageError(f"{system}: has no folder, or one folder twice. Give it one for each seed.")
    runs = {
        system: {system if len(folders) == 1 else f"{system} ({folder})": folder for folder in folders}
        for system, folders in systems.items()
    }
    pairing = pair_folders(clean, {run: folder for own in runs.values() for run, folder in own.items()})
    return pairing, {system: list(own) for system, own in runs.items()}


def pair_folders(clean: Path, systems: Mapping[str, Path]) -> Pairing:
    references = _by_stem(clean)
    matched, unpaired = {}, []
    for system, folder in systems.items():
        files = _by_stem(folder)
        matched[system] = _match(list(references), files)
        if not matched[system]:
            raise LoudarError(
                f"{folder}: no file has the stem of one in {clean} (it has {next(iter(files))}, where "
                f"{next(iter(references))} is expected). Give each output the name of its clean clip."
            )
        used = set(matched[system].values())
        unpaired += [f"{path}: unpaired: {clean} has no such clip." for path in files.values() if path not in used]
    clips = []
    for stem, path in references.items():
        if lacking := [system for system in systems if stem not in matched[system]]:
            unpaired.append(f"{path}: unpaired: missing from {', '.join(lacking)}, so left out for every system.")
        else:
            clips.append(Clip(stem, path, {system: matched[system][stem] for system in systems}))
    if not clips:
        raise LoudarError(f"{clean}: no clip is in every system's folder. Compare the systems one at a time.")
    return Pairing(clips, unpaired)


def _by_stem(folder: Path) -> dict[str, Path]:
    """Files by their path within the folder, without the extension."""
    if not os.path.lexists(folder) or not folder.is_dir():
        raise LoudarError(f"{folder}: no such folder. Give a folder of audio clips.")
    files: dict[str, Path] = {}
    for path in find_audio(folder):
        # macOS spells accents differently from Linux.
        stem = unicodedata.normalize("NFC", path.relative_to(folder).with_suffix("").as_posix())
        if files.setdefault(stem, path) != path:
            raise LoudarError(f"{path}: has the same stem as {files[stem].name}. Move one of them out of the folder.")
    if not files:
        raise LoudarError(f"{folder}: holds no audio files. Check the path.")
    return files


def _match(stems: list[str], files: dict[str, Path]) -> dict[str, Path]:
    """Match files by relative path or, if none match so, by those bare stems that are unique in both folders."""
    exact = {stem: files[stem] for stem in stems if stem in files}
    if exact:
        return exact
    wanted, present = (Counter(_bare(stem) for stem in group) for group in (stems, files))
    unique = {_bare(stem): path for stem, path in files.items() if wanted[_bare(stem)] == present[_bare(stem)] == 1}
    return {stem: unique[_bare(stem)] for stem in stems if _bare(stem) in unique}


def _bare(stem: str) -> str:
    return stem.rpartition("/")[2].removesuffix(".restored")
