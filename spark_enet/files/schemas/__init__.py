"""Inputs that carry their own schema, such as Parquet files and catalog tables."""
