"""Parquet files, which the tasks read with pyarrow."""
