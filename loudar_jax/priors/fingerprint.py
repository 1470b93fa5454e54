"""A digest of all that decides a prior's results."""

import hashlib
import json
import re
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from loudar_jax.codecs.codec import Codec
from loudar_jax.codecs.mel import RATE
from loudar_jax.hybrid.restorers.paper import Restorer
from loudar_jax.hybrid.waveform.plan import Stage
from loudar_jax.hybrid.waveform.undoing import program_of
from loudar_jax.inverses.fitting import BLOCK
from loudar_jax.priors import registry
from loudar_jax.priors.builders import build_inverses
from loudar_jax.priors.kinds import Spec
from loudar_jax.priors.parsing import NAMED_BY, to_settings
from loudar_jax.priors.spec import Repair
from loudar_jax.settings import flatten

_NAMING_KEYS = NAMED_BY | {"codec": "codec.name", "network": "architecture"}


def _names_built_in_parts(spec: Spec) -> bool:
    return all(
        registry.is_built_in(role, name)
        for key, name in flatten(to_settings(spec)).items()
        for role, end in _NAMING_KEYS.items()
        if key.endswith(end)
    )


def fingerprint_of(spec: Spec, restorer: Restorer, codec: Codec, listener: Any, has_own_parts: bool) -> str:
    settings = to_settings(spec) | {"format_version": None}
    digest, arrays = hashlib.sha256(json.dumps(settings, sort_keys=True).encode()), [restorer, codec, listener]
    programs = []
    if has_own_parts or not _names_built_in_parts(spec):
        # A user's part may be edited under the same name, or close over other numbers. Its traced program shows both.
        audio = jnp.zeros((codec.samples_for(spec.segment.frames), 1))
        programs.append(jax.make_jaxpr(_through)(restorer, codec, audio))
    for name, stage in build_inverses(spec.repairs() or Repair()).items():
        if not registry.is_built_in("inverse", name):
            programs += _traced_inverse(Stage(name, stage))
    for program in programs:
        digest.update(re.sub(r"0x[0-9a-f]+", "", str(program)).encode())
        arrays.append(program.consts)
    for leaf in jax.tree.leaves(arrays):
        is_key = jnp.issubdtype(jnp.result_type(leaf), jax.dtypes.prng_key)
        digest.update(np.ascontiguousarray(jax.random.key_data(leaf) if is_key else leaf).tobytes())
    return digest.hexdigest()


def _traced_inverse(stage: Stage) -> Iterator[Any]:
    for channels in range(1 + stage.inverse.stereo, min(stage.inverse.channels or 2, 2) + 1):
        audio = jax.ShapeDtypeStruct((channels, BLOCK), jnp.float32)
        yield jax.make_jaxpr(program_of(stage, RATE))(jax.random.key(0), audio, audio)


def _through(restorer: Restorer, codec: Codec, audio: jax.Array) -> jax.Array:
    key, z_y = jax.random.key(0), codec.encode_segment(audio, jnp.zeros(()))
    return codec.decode_segment(audio, z_y, restorer.estimate(key, z_y).z0 - z_y, key)
