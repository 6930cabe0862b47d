"""Choosing whom to assay, before the expensive variables exist."""
