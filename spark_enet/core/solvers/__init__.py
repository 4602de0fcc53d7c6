"""Newton's method in four forms. `solve.py` chooses among those for a quadratic loss."""
