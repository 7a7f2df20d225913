"""Formulas, as R and Python users type them. formulaic does the algebra of terms."""
