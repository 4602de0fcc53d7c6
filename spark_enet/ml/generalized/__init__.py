"""In place of Spark's GeneralizedLinearRegression."""
