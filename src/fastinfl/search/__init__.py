"""Branch and bound over subsets of rows."""
