"""Judging predictions on subjects that a model has not seen, and selecting among many markers."""
