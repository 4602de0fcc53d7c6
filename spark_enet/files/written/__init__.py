"""Values that were written as text: what kind they are, and how they are converted."""
