"""The record of a run: JSON lines, a plot of them, and TensorBoard events if asked for."""

import json
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from loudar_jax.audio.reading import read_audio
from loudar_jax.errors import explaining
from loudar_jax.settings import flatten
from loudar_jax.storage.atomic import CHECK_THE_DISK, atomic_file, write_text
from loudar_jax.storage.locations import Location, local_files, read_if_there, scratch_folder
from loudar_jax.storage.urls import Url
from loudar_jax.training.events import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def read_metrics(path: Location) -> list[Record]:
    """The whole lines of a metrics file. A run that was killed may have left half of one."""
    lines = (read_if_there(path) or b"").decode().splitlines(keepends=True)
    return [json.loads(line) for line in lines if line.endswith("}\n")]


class Metrics:
    """A run's log. A bucket cannot append, so the files are kept on this host, and sent whole by `publish`."""

    def __init__(self, folder: Location, resumed_at: int, tensorboard: bool) -> None:
        self._folder, self._open = folder, ExitStack()
        local = self._open.enter_context(scratch_folder()) if isinstance(folder, Url) else folder
        self._path, self.previews = local / "metrics.jsonl", local / "previews"
        self._sent: set[Path] = set()
        # Steps after the checkpoint will be taken again.
        kept = [record for record in read_metrics(folder / self._path.name) if record["step"] <= resumed_at]
        write_text(self._path, "".join(json.dumps(record) + "\n" for record in kept))
        self._board = None
        if tensorboard:
            from tensorboardX import SummaryWriter

            self._board = SummaryWriter(str(local / "tensorboard"), purge_step=resumed_at + 1)
            self._open.callback(self._board.close)

    def write(self, step: int, values: Record) -> None:
        with explaining(self._path, "write", CHECK_THE_DISK), self._path.open("a", encoding="utf-8") as file:
            file.write(json.dumps({"version": 1, "step": step, **values}, allow_nan=False) + "\n")
        if self._board:
            for name, value in flatten(values).items():
                if isinstance(value, int | float):
                    self._board.add_scalar(name.replace(".", "/", 1), value, step)

    def show(self, step: int, previews: Mapping[str, Path]) -> None:
        """Put these files in TensorBoard."""
        from matplotlib.image import imread

        for name, path in previews.items():
            if self._board and path.suffix == ".png":
                self._board.add_image(name, imread(path)[..., :3], step, dataformats="HWC")
            elif self._board:
                audio, rate = read_audio(path)
                self._board.add_audio(name.replace("-", "/"), audio, step, rate)

    def plot(self) -> None:
        with atomic_file(self._path.with_name("loss.png")) as temporary:
            plot_losses(read_metrics(self._path)).savefig(temporary, dpi=110)

    def publish(self) -> None:
        if isinstance(self._folder, Url):
            if self._board:
                self._board.flush()
            for name, path in local_files(self._path.parent).items():
                if path not in self._sent:
                    (self._folder / name).write_bytes(path.read_bytes())  # TensorBoard's thread may be appending.
                if self.previews in path.parents:  # which never change
                    self._sent.add(path)

    def close(self) -> None:
        self._open.close()


def plot_losses(records: list[Record]) -> "Figure":
    from matplotlib import colormaps
    from matplotlib.figure import Figure
    from matplotlib.ticker import AutoLocator, LogLocator

    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    trained = [record for record in records if record.get("loss") is not None]
    left.plot([record["step"] for record in trained], [record["loss"] for record in trained], marker=".")
    left.set(title="Training loss")
    checked = [record for record in records if "validation" in record]
    levels = list(checked[-1]["validation"]) if checked else []
    for index, level in enumerate(levels):
        colour = colormaps["viridis"](0.9 * index / len(levels))
        losses = [record["validation"][level] for record in checked]
        right.plot([record["step"] for record in checked], losses, marker=".", color=colour, label=level)
    if checked:
        right.legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
        right.set(title=f"EMA's loss on {'held-out' if checked[-1]['held_out'] else 'training'} performers")
    for axes in (left, right):
        axes.set(xlabel="step", yscale="log")
        low, high = axes.get_ylim()
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)) if high > 10 * low else AutoLocator())
        axes.yaxis.set_major_formatter("{x:g}")
        axes.minorticks_off()
        axes.grid(alpha=0.3)
    return figure
