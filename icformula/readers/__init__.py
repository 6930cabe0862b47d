"""The readers of data files, behind `read_data`."""
