"""Readers of users' files: text, Excel and Parquet."""
