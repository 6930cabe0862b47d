"""Fit, and what it prints, predicts, tests, plots and saves."""
