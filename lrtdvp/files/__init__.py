"""Saved results, checkpoints, and what earlier releases wrote."""
