"""What deleting a subset does to a fit: the ground that `subsets` and `search` share."""
