"""Adaptive time steps, and the error budget that they and the truncation share."""
