"""Choosing among models and windows by their out-of-sample scores: ``tune`` and ``study``."""
