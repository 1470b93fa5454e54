"""Reading and writing audio files, their tags, resampling and level."""
