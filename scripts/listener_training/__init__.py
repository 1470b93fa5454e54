"""The parts of train_listener.py: dry sources, effects, labelled examples and the fit."""
