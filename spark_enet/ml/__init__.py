"""The pyspark.ml face: params, estimators, model, summary and persistence."""
