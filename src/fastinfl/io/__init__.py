"""Rows from files, through Polars. Imported on first use."""
