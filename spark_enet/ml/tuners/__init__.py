"""In place of Spark's CrossValidator and TrainValidationSplit. Start reading at validators.py."""
