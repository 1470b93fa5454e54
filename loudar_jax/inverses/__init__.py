"""Effects that are fitted to a take and undone in the waveform, one stage to a file."""
