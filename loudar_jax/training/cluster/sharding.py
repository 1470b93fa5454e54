"""Where arrays live: a batch is split over all devices, and each group of `fsdp` devices shares one state."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import mesh_utils
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec
from ml_collections import ConfigDict

from loudar_jax.errors import UsageError

AXES = ("replica", "fsdp")


def check_layout(config: ConfigDict, count: int) -> None:
    fsdp, accumulate = config.compute.fsdp or count, config.compute.accumulate
    if count % fsdp:
        raise UsageError(f"compute.fsdp: {fsdp} does not divide the {count} devices. Use 0 to shard over all.")
    if config.batch % (count * accumulate):
        raise UsageError(
            f"batch: {config.batch} must be a multiple of {count} devices × {accumulate} (compute.accumulate)."
        )


def make_mesh(config: ConfigDict, devices: Sequence[jax.Device] | None = None) -> Mesh:
    devices = devices or jax.devices()
    check_layout(config, len(devices))
    fsdp = config.compute.fsdp or len(devices)
    shape = len(devices) // fsdp, fsdp
    return Mesh(mesh_utils.create_device_mesh(shape, devices, allow_split_physical_axes=True), AXES)


def replicated(mesh: Mesh | AbstractMesh) -> NamedSharding:
    return NamedSharding(mesh, PartitionSpec())


def by_example(mesh: Mesh) -> NamedSharding:
    return NamedSharding(mesh, PartitionSpec(AXES))


def state_shardings(state: Any, mesh: Mesh | AbstractMesh) -> Any:
    """Split each matrix along its longest axis that the devices divide. Vectors are too small to be worth it."""

    def place(leaf: jax.ShapeDtypeStruct) -> NamedSharding:
        axes = [axis for axis, size in enumerate(leaf.shape) if size % mesh.shape["fsdp"] == 0]
        if leaf.ndim < 2 or not axes:
            return replicated(mesh)
        return NamedSharding(mesh, PartitionSpec(*[None] * max(axes, key=leaf.shape.__getitem__), "fsdp"))

    return jax.tree.map(place, state)


def local_rows(mesh: Mesh, batch: int) -> list[int]:
    """The examples of a global batch that this process's devices hold."""
    slices = by_example(mesh).addressable_devices_indices_map((batch,)).values()
    return sorted({row for index in slices if index for row in range(batch)[index[0]]})


def make_assembler(mesh: Mesh, batch: int) -> Callable[[Any], Any]:
    """A function from this process's rows to the global array, for each leaf of a tree."""
    position = {row: place for place, row in enumerate(local_rows(mesh, batch))}

    def assemble(rows: np.ndarray) -> jax.Array:
        def part(index: Any) -> np.ndarray:
            wanted = range(batch)[index[0]]
            return rows[position[wanted.start] :][: len(wanted)]  # They lie together, so nothing need be copied.

        return jax.make_array_from_callback((batch, *rows.shape[1:]), by_example(mesh), part)

    return lambda tree: jax.tree.map(assemble, tree)
