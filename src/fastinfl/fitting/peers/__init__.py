"""Takes over the results of other packages. None of them is ever imported."""
