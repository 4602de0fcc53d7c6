"""Delta tables, whose logs list the Parquet files to read."""
