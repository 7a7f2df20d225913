"""The ways to make a fit: from data, or from another package's result."""
