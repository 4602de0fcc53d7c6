"""Blocks of rows, and the sums over them that add up across tasks."""
