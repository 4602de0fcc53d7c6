"""The families: what a row costs, given its label and its linear predictor. Start reading at family.py."""
