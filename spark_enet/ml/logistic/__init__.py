"""In place of Spark's LogisticRegression."""
