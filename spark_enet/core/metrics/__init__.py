"""Metrics of a model's predictions, as sums that merge across blocks and tasks.

Each is made by a function of a block's rows, their family and their linear predictors eta; and two of a kind add up.
"""
