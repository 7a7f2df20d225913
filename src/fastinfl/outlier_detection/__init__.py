"""Outliers of unknown number: a search from a robust fit, and tests of what it finds."""
