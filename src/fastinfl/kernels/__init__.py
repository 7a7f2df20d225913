"""Numba code only: arrays in, arrays out, no policy."""
