"""What single rows do to a fit."""
