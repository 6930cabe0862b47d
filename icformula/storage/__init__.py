"""The stored form of a fit: one tree of labelled arrays, and its NetCDF file."""
