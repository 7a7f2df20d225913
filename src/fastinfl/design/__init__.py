"""Sources of row blocks."""
