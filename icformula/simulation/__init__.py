"""Cohort generators and Monte Carlo studies."""
