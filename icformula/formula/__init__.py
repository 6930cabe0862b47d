"""From formula text and a table to event intervals and model matrices."""
