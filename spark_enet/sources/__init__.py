"""Where blocks of rows come from: DataFrames, Parquet files and in-memory arrays."""
