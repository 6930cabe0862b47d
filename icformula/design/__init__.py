"""Sampling designs: who was measured, with what weight, and how a draw perturbs it."""
