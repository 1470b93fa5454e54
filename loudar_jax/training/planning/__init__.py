"""`loudar train --dry-run`: what a run would take, on hardware that need not be at hand."""
