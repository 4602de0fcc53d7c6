"""DataFrames as a source, and running any scan as a Spark job."""
