"""Least squares, from a Gram matrix: the table's own, or a sketch's with its correction."""
