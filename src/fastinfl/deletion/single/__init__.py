"""Pass two: what deleting each row alone does."""
