"""What stands in a fit's way, and what was fitted but probably not meant to be."""
