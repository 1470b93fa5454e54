"""A digest of all that decides a prior's results."""

import hashlib
import json
import re

import jax
import jax.numpy as jnp
import numpy as np

from loudar_jax.codecs.codec import Codec
from loudar_jax.priors import registry
from loudar_jax.priors.kinds import Spec
from loudar_jax.priors.parsing import to_settings
from loudar_jax.restorers.restorer import Restorer
from loudar_jax.settings import flatten

_NAMING_KEYS = {"codec.name": "codec", "operator.name": "operator", "architecture": "network"}
_NAMING_KEYS |= {f"sampler.{role}": role for role in ("solver", "guidance", "loss", "readout")}


def names_stock_parts(spec: Spec) -> bool:
    return all(
        registry.is_stock(role, name)
        for key, name in flatten(to_settings(spec)).items()
        for end, role in _NAMING_KEYS.items()
        if key.endswith(end)
    )


def fingerprint_of(spec: Spec, restorer: Restorer, codec: Codec, has_own_parts: bool) -> str:
    settings = to_settings(spec) | {"format_version": None}
    digest, arrays = hashlib.sha256(json.dumps(settings, sort_keys=True).encode()), [restorer, codec]
    if has_own_parts or not names_stock_parts(spec):
        # A user's part may be edited under the same name, or close over other numbers. Its traced program shows both.
        audio = jnp.zeros((codec.samples_for(spec.segment.frames), 1))
        program = jax.make_jaxpr(_through)(restorer, codec, audio)
        digest.update(re.sub(r"0x[0-9a-f]+", "", str(program)).encode())
        arrays.append(program.consts)
    for leaf in jax.tree.leaves(arrays):
        is_key = jnp.issubdtype(jnp.result_type(leaf), jax.dtypes.prng_key)
        digest.update(np.ascontiguousarray(jax.random.key_data(leaf) if is_key else leaf).tobytes())
    return digest.hexdigest()


def _through(restorer: Restorer, codec: Codec, audio: jax.Array) -> jax.Array:
    key, z_y = jax.random.key(0), codec.encode_segment(audio, jnp.zeros(()))
    return codec.decode_segment(audio, z_y, restorer.estimate(key, z_y).z0 - z_y, key)
