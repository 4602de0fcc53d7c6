"""The penalties to fit: those that were given, or the choice of cross-validation."""
