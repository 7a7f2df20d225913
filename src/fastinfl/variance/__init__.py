"""Covariances of the coefficients, written against a model's scores and bread."""
