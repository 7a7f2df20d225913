"""What rows do to a fit together."""
