"""A formula, a table and a design, resolved into arrays and checked."""
