"""The vocal effects chain of DiffVox (Yu et al., github.com/SonyResearch/diffvox), and a reader for its presets."""
