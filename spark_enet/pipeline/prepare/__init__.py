"""Scans that complete the features before the fit: levels, and means to impute."""
