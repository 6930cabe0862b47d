"""Influence functions, the bootstrap and the update, on plain arrays."""
