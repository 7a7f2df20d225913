"""The report on a generalized linear model: found by one step, and told from refits."""
