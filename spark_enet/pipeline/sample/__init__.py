"""The paper's two steps, a stage a module; and the scans that take every row in their place."""
