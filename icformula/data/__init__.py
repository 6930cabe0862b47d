"""Users' files and tables, on their way to a model."""
