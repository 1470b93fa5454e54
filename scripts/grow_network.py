"""Put a hybrid's U-Net into a two-stage network that starts out giving the same change, to be trained further.

python scripts/grow_network.py HYBRID OUT [--prior PRIOR]
"""

import argparse
from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

import loudar_jax as lj
from loudar_jax.models.estimators import initial_params
from loudar_jax.priors.parsing import parse
from loudar_jax.priors.recipes import FORMAT_VERSION, with_refiner

MORE_BLOCKS = 2


def grown(fresh: Any, trained: Any) -> Any:
    """New inputs get weights of zero, and so do the outputs of new residual blocks."""
    old, new = flatten_dict(trained), flatten_dict(fresh)
    for path, weight in new.items():
        if path in old:
            new[path] = np.pad(np.float32(old[path]), [(0, n) for n in np.subtract(weight.shape, old[path].shape)])
        elif "mix" in path:
            new[path] = np.zeros_like(weight)
    return unflatten_dict(new)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("hybrid")
    parser.add_argument("output", type=Path)
    parser.add_argument("--prior", help="take the diffusion prior from here instead")
    arguments = parser.parse_args()
    hybrid = lj.load_prior(arguments.hybrid)
    sizes = hybrid.spec["networks"]["refiner"]
    if sizes["architecture"] != "unet":
        parser.error(f"{arguments.hybrid}: its network is not a unet.")
    base = lj.load_prior(arguments.prior) if arguments.prior else hybrid
    sizes = sizes | {"architecture": "two_stage", "depth": sizes["depth"] + MORE_BLOCKS}
    spec = with_refiner(base.spec, sizes) | {"format_version": FORMAT_VERSION}
    refiner = initial_params(parse(spec).network("refiner"), jax.random.key(0), sizes["channels"], False)
    refiner["judge"] = grown(refiner["judge"], hybrid.weights["refiner"])
    lj.save_prior(lj.Prior(spec, base.weights | {"refiner": refiner}, base.codec, base.card), arguments.output)


if __name__ == "__main__":
    main()
