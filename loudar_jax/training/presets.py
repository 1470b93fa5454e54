"""The named training configs. A file in `configs/` starts from one of these."""

from collections.abc import Callable

from ml_collections import ConfigDict

from loudar_jax.training.data import augment

# Sections that only say how the prior will restore. They take what `Prior.with_settings` does.
RESTORING = ("sampler", "operator", "solver", "guidance", "repair", "segment", "hybrid")


def personal() -> ConfigDict:
    """A small mel prior of one's own recordings, in minutes on a CPU. These are the defaults of every setting."""
    return ConfigDict(
        {
            "kind": "diffusion",  # or hybrid, regressor, conditional, codec
            "recipe": "",  # the prior's sampler settings: mel, learned, paper or released. Empty suits the codec
            "storage": "float32",  # of the weights on disk; float16 halves the file
            "seed": 0,
            "steps": 1500,
            "batch": 16,
            "codec": {"name": "mel", "source": ""},  # the source is a folder with the codec's files
            # On mel, a regressor may be a unet, and a hybrid's network a unet or a two_stage. With `selective`, a
            # two_stage learns what to keep for --only and --keep. 128 frames are 2 s of mel, and 11 s of M2L.
            "network": {"architecture": "dit", "width": 128, "depth": 3, "heads": 2, "frames": 128},
            "data": {
                "include": [],  # patterns of files
                "exclude": [],
                "performer": "",  # a regular expression on the path, whose first group is the name
                "notes": [],  # patterns of single notes, to be played as riffs and chords
                "degraded_suffix": "",  # a regular expression that ends each degraded stem, such as _amp_\d
                "balance": 0.5,  # a performer's share goes with their duration to this power
                "silence_db": -50.0,  # what is this far under a file's level is cut,
                "longest_pause": 1.0,  # if it lasts more seconds than this
                "augment": True,
                "reuse": 4,  # steps that each example serves, with new noise; 1 if the host has cores to spare
                "stride": 4,  # it returns after reuse × stride steps. Give a supervised network 200 or more
                "workers": 1,  # threads that make examples
            },
            # How many performers to hold out, or which. −1 is one, if it can be spared.
            "split": {"validation": -1, "test": 0, "validation_names": [], "test_names": [], "seed": 0},
            "augment": dict(augment.DEFAULTS),  # described in data/augment.py
            "pairs": {
                "instrument": "voice",  # or guitar
                "exclude": [],  # effects that are never drawn
                "untouched": 0.1,  # the share of examples left clean
                "declipped": 0.0,  # of the clipped ones, the share that is declipped first, as when restoring
                # The rest are for a two_stage network.
                "answered": 0.1,  # the share that comes with the sampler's estimate, which is slow
                "finished": 0.25,  # the share for which it writes the audio too
                "rooms": [],  # folders of impulse responses. With no folders, the scenes are synthetic
                "cabinets": [],
                "noises": [],
                "captures": [],  # folders of .nam files; one that cannot run is skipped, with a note
                "devices": [],  # folders of Python files, which are run. Their DEVICES are real plug-ins and codecs
                "held_out": [],  # patterns of those files and devices that only validation hears
            },
            "refiner": {"tune": False, "learning_rate": 3e-4},  # with --from: a second stage, for a hybrid's network
            "cache": {"folder": "", "copies": 1},  # of M2L latents. The first copy is all the audio; more are drawn
            "optimizer": {
                "name": "muon",  # on the blocks' matrices, with Adam on the rest; or adamw
                "learning_rate": 3e-3,
                "schedule": "linear",  # or cosine, which also ends at zero; or constant
                "warmup": 50,
                "weight_decay": 0.01,
                "b1": 0.9,
                "b2": 0.99,
                "clip": 1.0,  # of the gradient's norm; 0 is off
            },
            "ema": {"decay": 0.99, "ramp_examples": 0},  # the decay rises over so many; 0 is a ramp for short runs
            # remat and accumulate save memory. fsdp devices share a copy of the state: 1 is data parallel, 0 is all.
            "compute": {"precision": "auto", "remat": False, "accumulate": 1, "fsdp": 1},
            "checkpoint": {"folder": "", "every": 250, "keep": 2},
            "log": {"every": 25, "validate_every": 250, "validation_examples": 32, "tensorboard": False},
            # To change it, run the finished command again. With `suits` voice or guitar, other sounds get a warning.
            "card": {"title": "", "summary": "", "data": "", "credits": [], "licence": "", "limits": [], "suits": ""},
            **{section: {} for section in RESTORING},  # what `loudar restore --set` takes, stored in prior.json
        }
    )


def finetune() -> ConfigDict:
    """Adapts the prior given by `--from`, whose kind, codec and network it takes, to a few minutes of audio."""
    config = personal()
    config.steps = 300
    config.refiner.tune = True
    config.optimizer.update(learning_rate=5e-4, warmup=10)
    config.checkpoint.every = 100
    config.log.validate_every = 100
    return config


def regressor() -> ConfigDict:
    """The paper's first baseline, small: a network that maps a degraded latent to the clean one."""
    config = personal()
    config.kind = "regressor"
    config.data.reuse = 8
    return config


def hybrid() -> ConfigDict:
    """Adds a supervised U-Net to the diffusion prior given by `--from`, or trains the one that it has further."""
    config = personal()
    config.update(kind="hybrid", batch=8)
    config.network.update(architecture="unet", width=128, depth=2, heads=2, frames=192)
    # EM finds echoes by itself, and they are too long for the network to learn.
    config.pairs.update(exclude=["echo"], untouched=0.14, declipped=0.6)
    config.data.reuse = 3
    config.optimizer.update(learning_rate=2e-3, weight_decay=0.05)
    return config


def conditional() -> ConfigDict:
    """The paper's second baseline, small: diffusion of the clean latent, given the degraded one."""
    config = regressor()
    config.kind = "conditional"
    return config


def codec() -> ConfigDict:
    """An autoencoder over the mel spectrum, with 64 channels at 20.8 frames a second."""
    config = personal()
    config.kind = "codec"
    config.network.update(architecture="autoencoder", width=256, depth=2, heads=1, frames=192)
    config.data.update(reuse=8, stride=16)
    config.optimizer.learning_rate = 2e-3
    return config


def latent() -> ConfigDict:
    """The paper's system in miniature: a DiT over the trained codec that `codec.source` names."""
    config = personal()
    config.codec.name = "learned"
    return config


def paper() -> ConfigDict:
    """The paper's 68M prior on M2L latents, with its optimiser, clipping and EMA."""
    config = personal()
    config.update(steps=375_000, batch=16)
    config.codec.name = "m2l"
    config.network.update(width=512, depth=16, heads=16, frames=128)
    config.data.update(balance=1.0, augment=False, reuse=1, workers=4)
    config.optimizer.update(name="adamw", learning_rate=1e-4, schedule="constant", warmup=0, b2=0.999)
    config.ema.update(decay=0.9999, ramp_examples=10_000)
    config.checkpoint.update(every=5000, keep=3)
    config.log.update(every=100, validate_every=5000, validation_examples=256)
    return config


PRESETS: dict[str, Callable[[], ConfigDict]] = {
    preset.__name__: preset for preset in (personal, finetune, hybrid, regressor, conditional, codec, latent, paper)
}
