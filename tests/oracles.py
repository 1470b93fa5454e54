"""Files in the released layouts, written by the PyTorch packages themselves with every weight randomised.

`python -m tests.oracles FOLDER` writes full-size stand-ins for the authors' checkpoint and its codec.
"""

import sys
from pathlib import Path

import numpy as np
import pytest
import yaml

torch = pytest.importorskip("torch")

FRONTEND = {"hop_size": 512, "n_fft_factor": 4, "alpha_rescale": 0.65, "beta_rescale": 0.34, "sample_rate": 44100}


def randomise(module, seed=0):
    """Both packages start some layers at zero, and with those a comparison could not fail."""
    generator = torch.Generator().manual_seed(seed)
    for name, parameter in module.named_parameters():
        noise = torch.randn(parameter.shape, generator=generator)
        if parameter.ndim > 1 and not name.endswith("gain.scale"):
            parameter.data = noise / parameter[0].numel() ** 0.5
        else:
            parameter.data = 0.2 * noise + (0 if name.endswith("bias") else 1)
    return module.eval()


def write_linear_cae(folder, run="1511f18a", hop=512, used=False, **generator):
    package = pytest.importorskip("linear_cae")
    settings = {"frontend": {**FRONTEND, "hop_size": hop}, "generator": {"hop": hop, "data_channels": 2, **generator}}
    settings["diffusion"] = {"sigma_min": 0.002, "sigma_max": 80.0}
    model = randomise(package.Autoencoder(*settings.values()))
    if used:
        model.encode(torch.zeros(1, 4 * hop))
    weights = folder / f"{run}_weights"
    weights.mkdir(parents=True)
    torch.save(model.state_dict(), weights / "autoencoder_inference_model_last.pth")
    for part, values in settings.items():
        (weights / f"{part}_kwargs_last.yaml").write_text(yaml.safe_dump(values))
    return folder


def write_sony(folder, output_gain=1.0):
    network = randomise(pytest.importorskip("music2latent.models").UNet())
    network.conv_out.weight.data *= output_gain
    content = {"it": np.int64(800_000), "score": np.float64(0.5), "gen_state_dict": network.state_dict()}
    torch.save(content, folder / "music2latent.pt")
    return folder


def random_dit(width=512, depth=16, heads=16, seed=0):
    build = pytest.importorskip("stable_audio_tools.models.dit").DiffusionTransformer
    sizes = {"io_channels": 64, "embed_dim": width, "depth": depth, "num_heads": heads}
    return randomise(build(**sizes, diffusion_objective="rectified_flow"), seed)


def write_authors_checkpoint(path, training_state=False, **sizes):
    """With `training_state`, it also holds the last weights and Adam's moments, and is as large as the release."""
    omegaconf = pytest.importorskip("omegaconf")
    content = {"it": 175_000}
    if training_state:
        network = random_dit(**sizes, seed=1)
        optimizer = torch.optim.AdamW(network.parameters())
        for parameter in network.parameters():
            parameter.grad = torch.ones_like(parameter)
        optimizer.step()
        content |= {"network": network.state_dict(), "optimizer": optimizer.state_dict()}
    content["ema"] = random_dit(**sizes).state_dict()
    content["args"] = omegaconf.OmegaConf.create({"exp": {"lr": 1e-4, "betas": [0.9, 0.999], "name": "guitar"}})
    torch.save(content, path)
    return path


if __name__ == "__main__":
    write_linear_cae(Path(sys.argv[1]) / "codec")
    write_authors_checkpoint(Path(sys.argv[1]) / "GuitarFx-175000.pt", training_state=True)
