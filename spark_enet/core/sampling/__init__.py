"""Which rows are drawn. Start reading at posp.py, which has the paper's formulas."""
