#!/usr/bin/env python3
"""The paper's three benchmarks, from dataset folders to tables. Run the same command again to resume.

A dataset folder holds one subfolder for each test performer. docs/evaluation.md has examples.
"""

import argparse
import importlib.util
import itertools
import json
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from benchmarks.excerpts import RATE, draw_excerpts, read_pieces

from loudar_jax.audio.finding import find_audio
from loudar_jax.audio.reading import read_audio
from loudar_jax.audio.writing import write_audio
from loudar_jax.cli.terminal import complain, progress_bar, say
from loudar_jax.errors import LoudarError, UsageError
from loudar_jax.evaluation.baselines.codec_alone import codec_alone
from loudar_jax.evaluation.columns import NAMES, columns_for
from loudar_jax.evaluation.datasets.degrade import degrade_files
from loudar_jax.evaluation.embeddings.embedding import Embedding
from loudar_jax.evaluation.embeddings.loading import load_embedding
from loudar_jax.evaluation.pairing import name_systems, pair_folders
from loudar_jax.evaluation.reporting.report import summary_table, write_report
from loudar_jax.evaluation.reporting.tables import as_markdown
from loudar_jax.evaluation.scoring import CODEC_ALONE, Results, evaluate
from loudar_jax.priors.loading import load_prior
from loudar_jax.priors.prior import Prior
from loudar_jax.restoration.files.folders import restore_files
from loudar_jax.storage.atomic import atomic_folder, write_text

FORMAT = 1
DISTORTED, WPE, BUNDLED = "Distorted", "WPE", "Bundled hybrid (supervised)"
WPE_WINDOW, WPE_HOP, WPE_TAPS, WPE_DELAY = 2048, 512, 30, 3


class Benchmark(NamedTuple):
    name: str
    title: str
    instrument: str
    clips: int
    effects: tuple[str, ...]  # dealt out over the clips


BENCHMARKS = (
    Benchmark("vocals", "Vocal effects", "voice", 365, ("diffvox",)),
    Benchmark("hard", "Hard distortions", "voice", 120, ("clip", "crush", "gsm")),
    Benchmark("guitar", "Guitar", "guitar", 238, ("amp",)),
)


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("-o", "--out", type=Path, required=True, help="the folder for clips, outputs and tables")
    add("--vocals", type=Path, metavar="FOLDER", help="dry singing, for the DiffVox presets")
    add("--presets", type=Path, metavar="FOLDER", help="DiffVox's presets/internal")
    add("--hard", type=Path, metavar="FOLDER", help="dry singing, to clip, crush and pass through GSM")
    add("--guitar", type=Path, metavar="FOLDER", help="DI guitar")
    add("--amps", type=Path, nargs="+", default=[], metavar="FOLDER", help="its amplified takes; else `amp` is used")
    for instrument in ("voice", "guitar"):
        text = f"a row of the tables; may be repeated (default: the bundled {instrument} prior, a supervised hybrid)"
        add(f"--{instrument}-prior", type=named, action="append", metavar="NAME=PRIOR", help=text)
    text = "an outside system, with its outputs in FOLDER/vocals, FOLDER/hard or FOLDER/guitar; may be repeated"
    add("--system", type=named, action="append", default=[], metavar="NAME=FOLDER", help=text)
    add("--wpe", action="store_true", help="add WPE dereverberation, from the nara_wpe package")
    add("--embedding", action="append", metavar="NAME", help="as for loudar evaluate; may be repeated")
    add("--exclude", action="append", default=[], metavar="PATTERN", help="dataset files to pass over")
    add("--clips", type=int, help="clips in each benchmark (default: 365, 120 and 238)")
    add("--seconds", type=float, default=11.0, help="the length of a clip (default: 11)")
    add("--seed", type=int, default=0)
    add("--prepare", action="store_true", help="stop once the clean and distorted clips are written")
    options = parser.parse_args(arguments)
    checks = {
        "give at least one of --vocals, --hard and --guitar": options.vocals or options.hard or options.guitar,
        "--vocals needs --presets": options.presets or not options.vocals,
        "--amps needs --guitar": options.guitar or not options.amps,
        "--clips must be at least 1": options.clips is None or options.clips > 0,
        "--seconds must be from 1 to 60": 1 <= options.seconds <= 60,
        "--seed must be from 0 to 2**32 - 1": 0 <= options.seed < 2**32,
        "--wpe needs the nara_wpe package: pip install nara_wpe": not options.wpe
        or importlib.util.find_spec("nara_wpe"),
    }
    for priors in (options.voice_prior, options.guitar_prior):
        names = [DISTORTED, *[WPE] * options.wpe, *(name for name, _ in options.system + (priors or [(BUNDLED, "")]))]
        checks[f"the rows need different names: {', '.join(names)}"] = len(set(names)) == len(names)
    for folder in (folder for _, folder in options.system):
        checks[f"{folder} has no subfolder vocals, hard or guitar"] = any(
            Path(folder, b.name).is_dir() for b in BENCHMARKS
        )
    for message, passed in checks.items():
        if not passed:
            parser.error(message)
    return options


def named(argument: str) -> tuple[str, str]:
    name, _, value = argument.partition("=")
    if not name or not value:
        raise argparse.ArgumentTypeError(f"{argument} needs a name, as in Apollo={argument}")
    return name, value


def prepare(benchmark: Benchmark, options: argparse.Namespace) -> None:
    """Write the clean clips and their distorted versions."""
    root, dataset = options.out / benchmark.name, getattr(options, benchmark.name)
    amps = options.amps if benchmark.name == "guitar" else []
    presets = options.presets if benchmark.name == "vocals" else None
    settings = {
        "folders": [str(folder.resolve()) for folder in (dataset, *amps)],
        "clips": options.clips or benchmark.clips,
        **{name: getattr(options, name) for name in ("seconds", "seed", "exclude")},
    }
    if root.exists():
        check_same_settings(root, settings)
    else:
        with atomic_folder(root) as folder:
            clips = cut_clips(dataset, amps, benchmark.effects, settings, folder)
            document = {"format": FORMAT, "settings": settings, "clips": clips}
            write_text(folder / "clips.json", json.dumps(document, indent=1))
    for effect in () if amps else benchmark.effects:
        clean, distorted = (root / side / effect for side in ("clean", "distorted"))
        if clean.is_dir():
            raise_first(degrade_files([clean], distorted, effect, presets, seed=options.seed).failures)


def cut_clips(dataset: Path, amps: list[Path], effects: Sequence[str], settings: dict, folder: Path) -> dict:
    """Deal the clips out over the amplifiers, or else the effects. Returns each clip's files, starts and lengths."""
    takes = name_systems([str(amp) for amp in amps])
    paired = {clip.clean: clip.outputs for clip in pair_folders(dataset, takes).clips} if takes else {}
    groups = itertools.cycle(takes or effects)
    clips: dict[str, list] = {}
    for excerpt in draw_excerpts(dataset, settings["seconds"], settings["seed"], settings["exclude"], say):
        if takes and (lacking := [piece.path for piece in excerpt.pieces if piece.path not in paired]):
            say(f"{lacking[0]}: unpaired: not every amplifier has it, so it is passed over.")
            continue
        group = next(groups)
        name = f"{group.replace('/', '-')}/{len(clips):03d}-{excerpt.performer}.wav"
        write_audio(folder / "clean" / name, read_pieces(excerpt.pieces), RATE)
        if takes:
            amplified = [piece._replace(path=paired[piece.path][group]) for piece in excerpt.pieces]
            write_audio(folder / "distorted" / name, read_pieces(amplified), RATE)
        clips[name] = [[str(path), start / RATE, length / RATE] for path, start, length in excerpt.pieces]
        if len(clips) == settings["clips"]:
            return clips
    if not clips:
        raise LoudarError(f"{dataset}: gives no clip of {settings['seconds']:g} s. Check it, or lower --seconds.")
    say(f"{dataset}: gives only {len(clips)} of the {settings['clips']} clips.")
    return clips


def check_same_settings(root: Path, settings: dict) -> None:
    try:
        earlier = json.loads((root / "clips.json").read_bytes())["settings"]
        changed = [name for name in settings if earlier[name] != settings[name]]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise LoudarError(f"{root}: exists, and has no clips.json from this script. Give -o a new folder.") from error
    if changed:
        raise UsageError(f"{root}: was made with {changed[0]} {earlier[changed[0]]}. Give that, or a new -o folder.")


def raise_first(errors: Sequence[LoudarError | None]) -> None:
    if error := next(filter(None, errors), None):
        raise error


def run_systems(root: Path, priors: dict[str, Prior], options: argparse.Namespace) -> Iterator[tuple[str, Path]]:
    """Each row's name and outputs. A prior's folder is named by its fingerprint, so a new prior is run anew."""
    yield DISTORTED, root / "distorted"
    for codec, prior in {prior.codec.name: prior for prior in priors.values()}.items():
        folder = root / "outputs" / f"codec-{codec}"
        fill(folder, root, partial(codec_alone, prior, rate=RATE, seed=options.seed))
        yield f"{CODEC_ALONE} ({codec})", folder
    if options.wpe:
        fill(root / "outputs" / "wpe", root, lambda clean, wet: wpe(wet))
        yield WPE, root / "outputs" / "wpe"
    for name, outputs in options.system:
        if Path(outputs, root.name).is_dir():
            yield name, Path(outputs, root.name)
        else:
            say(f"{name}: has no {Path(outputs, root.name)}, so it has no row in this benchmark.")
    for name, prior in priors.items():
        folder = root / "outputs" / f"{prior.kind}-{prior.fingerprint[:12]}"
        with progress_bar(name) as advance:
            outcomes = restore_files(root / "distorted", folder, prior, options.seed, progress=advance)
        raise_first([outcome.error for outcome in outcomes])
        yield name, folder


def fill(folder: Path, root: Path, system: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> None:
    """Run `system(clean, distorted)` on the clips that `folder` lacks."""
    names = [path.relative_to(root / "clean") for path in find_audio(root / "clean")]
    with progress_bar(folder.name) as advance:
        for done, name in enumerate(names, 1):
            if not (folder / name).exists():
                clean, distorted = (read_audio(root / side / name)[0] for side in ("clean", "distorted"))
                write_audio(folder / name, system(clean, distorted), RATE)
            advance(done, len(names))


def wpe(audio: np.ndarray) -> np.ndarray:
    """Of the mono mix: from two channels it would learn more than the other systems are given."""
    from nara_wpe.utils import istft, stft
    from nara_wpe.wpe import wpe_v8

    spectrum = stft(audio.mean(axis=1, dtype=np.float64)[None], WPE_WINDOW, WPE_HOP)
    dry = wpe_v8(spectrum.transpose(2, 0, 1), taps=WPE_TAPS, delay=WPE_DELAY).transpose(1, 2, 0)
    return istft(dry, WPE_WINDOW, WPE_HOP)[0, : len(audio)]


def score(root: Path, systems: dict[str, Path], embeddings: list[Embedding], seed: int) -> Results:
    """Write results/ for all clips, and a subfolder for each distortion or amplifier if there are several."""
    pairing = pair_folders(root / "clean", systems)
    for line in pairing.unpaired:
        say(line)
    columns = columns_for(NAMES, [embedding.name for embedding in embeddings])
    with progress_bar("Scoring") as advance:
        results = evaluate(pairing, columns, embeddings, seed, say, advance)
    write_report(results, root / "results")
    groups = {clip.partition("/")[0] for clip in results.clips}
    for group in groups if len(groups) > 1 else ():
        part = pairing._replace(clips=[clip for clip in pairing.clips if clip.name.startswith(f"{group}/")])
        write_report(evaluate(part, columns, embeddings, seed), root / "results" / group)
    return results


def run(options: argparse.Namespace) -> bool:
    """Whether every clip could be scored."""
    benchmarks = [benchmark for benchmark in BENCHMARKS if getattr(options, benchmark.name)]
    if (options.out / "tables.md").exists() and not any(options.out.glob("*/clips.json")):
        raise LoudarError(f"{options.out}: has a tables.md that is not from this script. Give -o a new folder.")
    for benchmark in benchmarks:
        prepare(benchmark, options)
        say(f"{benchmark.title}: the clips to restore are in {options.out / benchmark.name / 'distorted'}")
    if options.prepare:
        return True
    sources = {b.instrument: getattr(options, f"{b.instrument}_prior") or [(BUNDLED, b.instrument)] for b in benchmarks}
    priors = {instrument: {name: load_prior(source) for name, source in rows} for instrument, rows in sources.items()}
    embeddings = [load_embedding(name, say) for name in dict.fromkeys(options.embedding or ["mel-stats"])]
    columns = columns_for(["mel", "cosine", "kad"], [embedding.name for embedding in embeddings])
    sections, complete = [], True
    for benchmark in benchmarks:
        root = options.out / benchmark.name
        say(f"{benchmark.title}: restoring and scoring")
        results = score(root, dict(run_systems(root, priors[benchmark.instrument], options)), embeddings, options.seed)
        complete &= not results.failed
        sections.append(f"### {benchmark.title}\n\n{as_markdown(summary_table(results, columns))}")
        write_text(options.out / "tables.md", "\n".join(sections))
    say(f"The tables are in {options.out / 'tables.md'}, and all figures in each benchmark's results folder.")
    return complete


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        return 0 if run(parse(arguments)) else 1
    except LoudarError as error:
        complain(error)
        return 2 if isinstance(error, UsageError) else 1
    except KeyboardInterrupt:
        say("Stopped. Run the same command again to resume.")
        return 130


if __name__ == "__main__":
    sys.exit(main())
