"""The named training configs. A file in `configs/` starts from one of these."""

from collections.abc import Callable

from ml_collections import ConfigDict

from loudar_jax.training.data import augment

# Sections that only say how the prior will restore. They take what `Prior.with_settings` does.
RESTORING = ("sampler", "operator", "solver", "guidance", "repair", "segment", "hybrid")


def personal() -> ConfigDict:
    """A small mel prior of one's own recordings, in minutes on a CPU."""
    # These are the defaults of every setting. scripts/settings_page.py makes the docs from each one's comment.
    return ConfigDict(
        {
            "kind": "diffusion",  # what is trained: diffusion, hybrid, regressor, conditional or codec
            "recipe": "",  # the prior's sampler settings: mel, learned, paper or released. Empty suits the codec
            "storage": "float32",  # of the weights on disk; float16 halves the file
            "seed": 0,  # of the first weights, the batches and the noise
            "examples": 24_000,  # the run's length, whatever the batch
            "steps": 0,  # if not 0, the run's length in steps, in place of `examples`
            "batch": 16,  # examples in a step, over all devices
            "codec": {
                "name": "mel",  # mel, m2l, learned, or another that `lj.load_codec` takes
                "source": "",  # a folder with the codec's files
            },
            "network": {
                "architecture": "dit",  # on mel, a regressor may be a unet, and a hybrid's a two_stage or a unet
                "width": 128,  # channels in a block
                "depth": 3,  # blocks
                "heads": 2,  # of attention, which must divide the width
                "frames": 128,  # in an example. 128 are 2 s of mel, and 11 s of M2L
            },
            "data": {
                "include": [],  # patterns of the files to read. Empty is all
                "exclude": [],  # patterns of files to leave out
                "performer": "",  # a regular expression on the path, whose first group is the name
                "notes": [],  # patterns of single notes, to be played as riffs and chords
                "degraded_suffix": "",  # a regular expression that ends each degraded stem, such as _amp_\d
                "balance": 0.5,  # a performer's share goes with their duration to this power
                "silence_db": -50.0,  # what is this far under a file's level is silence
                "longest_pause": 1.0,  # seconds of silence that are kept; a longer one is cut
                "augment": True,  # whether the `augment` section applies
                "reuse": 4,  # steps that each example serves, with new noise; 1 if the host has cores to spare
                "stride": 4,  # an example returns after reuse × stride steps. Give a supervised network 200 or more
                "workers": 1,  # threads that make examples
            },
            "split": {
                "validation": -1,  # how many performers to hold out for validation. −1 is one, if it can be spared
                "test": 0,  # how many to hold out and never read again
                "validation_names": [],  # which performers, in place of a number
                "test_names": [],  # which performers, in place of a number
                "seed": 0,  # of the choice
            },
            "augment": dict(augment.DEFAULTS),  # described in data/augment.py
            "pairs": {
                "instrument": "voice",  # voice or guitar: whose effects simulated pairs have
                "exclude": [],  # effects that are never drawn
                "untouched": 0.1,  # the share of examples left clean
                "declipped": 0.0,  # of the clipped ones, the share that is declipped first, as when restoring
                "answered": 0.1,  # for two_stage: the share that comes with the sampler's estimate, which is slow
                "finished": 0.25,  # for two_stage: the share for which it writes the audio too
                "rooms": [],  # for two_stage: folders of impulse responses. With none, its scenes are synthetic
                "cabinets": [],  # for two_stage: folders of loudspeakers' responses
                "noises": [],  # for two_stage: folders of recorded noise
                "captures": [],  # for two_stage: folders of .nam files; one that cannot run is skipped, with a note
                "devices": [],  # folders of Python files, which are run. Their DEVICES are real plug-ins and codecs
                "held_out": [],  # patterns of those files and devices that only validation hears
            },
            "refiner": {
                "tune": False,  # with --from: a second stage, for a hybrid's supervised network
                "learning_rate": 3e-4,  # of that stage
            },
            "cache": {
                "folder": "",  # for the corpus's index, and a costly codec's latents. Empty is PRIOR.training/cache
                "copies": 1,  # of the corpus in those latents. The first is all the audio; more are drawn
            },
            "optimizer": {
                "name": "muon",  # muon, on the blocks' matrices with Adam on the rest; or adamw
                "learning_rate": 3e-3,  # at its peak. It does not follow the batch, and may be lowered on resuming
                "schedule": "linear",  # linear or cosine, which end at zero; or constant
                "warmup": 50,  # steps, and at most half of the run
                "weight_decay": 0.01,  # decoupled, as in AdamW
                "b1": 0.9,  # Adam's decay of the mean gradient
                "b2": 0.99,  # Adam's decay of its mean square
                "clip": 1.0,  # of the gradient's norm; 0 is off
            },
            "ema": {
                "decay": 0.99,  # of the weights' moving average, which is what a prior holds
                "examples": 16,  # it decays once for so many, whatever the batch
                "ramp_examples": 0,  # the decay rises over so many; 0 is a ramp for short runs
            },
            "compute": {
                "precision": "auto",  # of the products: float32 or bfloat16, or what suits the device
                "remat": False,  # compute each block again for its gradient, which saves memory
                "accumulate": 1,  # parts of a batch that are taken in turn, which saves memory
                "fsdp": 1,  # devices that share one copy of the state: 1 is data parallel, 0 is all
            },
            "checkpoint": {
                "folder": "",  # which every host must see. Empty is PRIOR.training/checkpoints
                "every": 250,  # steps between checkpoints
                "keep": 2,  # of the newest. The best by validation is kept too
            },
            "log": {
                "every": 25,  # steps between lines of metrics.jsonl
                "validate_every": 250,  # steps between validations
                "validation_examples": 32,  # rounded up to whole batches
                "previews": 3,  # clips restored, and samples drawn, at each validation; 0 is off
                "tensorboard": False,  # needs the extra of that name
            },
            "card": {
                "title": "",  # of the model card. To change the card, run the finished command again
                "summary": "",  # its first paragraph
                "data": "",  # what the corpus is
                "credits": [],  # one for each source
                "licence": "",  # of the weights
                "limits": [],  # what the prior cannot do
                "suits": "",  # with voice or guitar, other sounds get a warning
            },
            **{section: {} for section in RESTORING},  # what `loudar restore --set` takes, stored in prior.json
        }
    )


def finetune() -> ConfigDict:
    """Adapts the prior given by `--from`, whose kind, codec and network it takes, to a few minutes of audio."""
    config = personal()
    config.examples = 4800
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
    """Adds a supervised network to the diffusion prior given by `--from`, or trains the one that it has further."""
    config = personal()
    config.update(kind="hybrid", examples=12_000, batch=8)
    config.ema.examples = 8
    config.network.update(architecture="two_stage", width=128, depth=2, heads=2, frames=192)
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
    config.update(examples=6_000_000, batch=16)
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
