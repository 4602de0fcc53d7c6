"""A fit's settings, and the method and sizes that follow from them."""
