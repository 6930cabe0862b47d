"""The path from a formula, a table and a design to estimates."""
