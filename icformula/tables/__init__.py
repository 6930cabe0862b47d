"""The user's table: one way to look up its columns, and to read their values."""
