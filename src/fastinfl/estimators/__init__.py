"""The estimators. Each ends in a `Model`, and says how rows are deleted from it."""
