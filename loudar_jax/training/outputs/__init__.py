"""What a run leaves behind: checkpoints, metrics, the prior and its card."""
