"""Lower bounds on the rows that overturn a conclusion. docs/audits.md derives them."""
