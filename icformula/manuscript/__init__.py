"""The tables and the model-free curves of a paper."""
