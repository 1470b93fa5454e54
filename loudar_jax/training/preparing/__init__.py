"""All that comes before the first step: what is trained, where it goes, and from which audio."""
