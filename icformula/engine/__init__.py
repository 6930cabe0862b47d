"""Baselines, families, the likelihood and its solver, on plain arrays."""
