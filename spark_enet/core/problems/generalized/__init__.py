"""Generalized linear models: a sketch that is corrected by the exact Hessian too. Start reading at problem.py."""
