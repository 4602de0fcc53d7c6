"""Least squares needs only sums of the rows, and the sums of two tables add up to those of both."""
