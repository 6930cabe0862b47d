"""What is computed from a stored fit: risks, tests and diagnostics."""
