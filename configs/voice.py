"""The diffusion prior in `voice`: loudar train voice/train -o PRIOR --config configs/voice.py"""

from ml_collections import ConfigDict

from loudar_jax import load_config


def get_config() -> ConfigDict:
    config = load_config("personal")
    config.update(examples=179_200, batch=16)
    config.compute.accumulate = 4  # four examples fit in a CPU's cache
    config.data.update(reuse=5, balance=0.9)
    config.network.update(width=192, depth=4, heads=3, frames=128)
    # Mostly upwards: the only whole songs are by one man.
    config.augment.update(speed=[0.82, 1.55], formant_follow=0.25, formant_spread=0.08, tilt_db=4.0, ripple_db=2.5)
    # His recordings are also brighter than a finished vocal, which would teach that a treble boost is dry.
    config.augment.update(lowpass_share=0.15, noise_share=0.4, treble_under_db=15.0)
    config.split.validation_names = ["vocalset_f3", "vocalset_m8", "vctk_48k", "sms_speech", "aishell3"]
    config.optimizer.update(name="muon", learning_rate=3e-3, schedule="linear", warmup=100)
    config.ema.decay = 0.995
    config.log.validate_every = 500
    config.card.update(
        title="voice",
        suits="voice",
        summary="The bundled prior of dry singing and speech.",
        data="Public recordings of about 200 solo voices. Only one man sings whole songs.",
        credits=[
            "PJS corpus 1.1, Junya Koguchi and Shinnosuke Takamichi (CC BY-SA 4.0)",
            "Hadzi-Fia vowel samples and Merry Orks, Karoryfer Samples (CC0)",
            "Erithacus voicebank, Erithacus Project (CC BY 4.0)",
            "Human Voice Dataset, vocobox (MIT)",
            "VocalSet, Wilkins, Seetharaman, Wahl and Pardo (CC BY 4.0, as other projects quote it)",
            "UTAU voicebank Imagawa Yuki, voiced by Adios, KGS (public domain)",
            "Saarbrücken Voice Database, Manfred Pützer and William Barry (CC BY 4.0, as other projects quote it)",
            "Feed the Monster, Curious Learning (CC BY)",
            "GCompris voices, its contributors (public domain or CC BY-SA 3.0)",
            "Japanese pronunciation audio, Tofugu and WaniKani (CC BY-SA 4.0)",
            "Kerstin, Nathalie and Flemishguy voice data, Rhasspy (CC0)",
            "Art4Apps (CC BY-SA 3.0)",
            "audio-cmn, Chen Wang and Hugo Lopez (CC BY-SA)",
            "BibleTTS, Meyer and others, from Biblica's recordings (CC BY-SA 4.0)",
            "AISHELL-3, Beijing Shell Shell Technology (Apache 2.0, as other projects quote it)",
            "VCTK, Yamagishi, Veaux and MacDonald (CC BY 4.0, as other projects quote it)",
            "sms-tools sounds, Music Technology Group, UPF (CC BY 4.0)",
        ],
        licence="CC BY-SA 4.0, since several sources are share-alike.",
        limits=[
            "One voice at a time: it has heard no choirs, instruments or mixes.",
            "It takes off reverb, echo and distortion. It leaves EQ and compression almost as they are.",
            "It cannot bring back a band that is gone, as after a telephone codec or a low-pass filter.",
            "It shortens the natural release of notes slightly, so a dry take does not come back unchanged.",
        ],
    )
    return config
