"""A fit for each centre of a consortium, and their meta-analysis."""
