"""From estimates to what a user gets: models, diagnostics, warnings and notes."""
