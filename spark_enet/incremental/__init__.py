"""Refits that read only the files that are new. `refit.py` has the steps."""
