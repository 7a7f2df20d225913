"""Deletes sets of rows from a fit with absorbed effects. `deleting.delete_sets` is the way in."""
