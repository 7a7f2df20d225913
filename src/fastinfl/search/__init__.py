"""Searches for the subsets that matter most, or that overturn a conclusion."""
