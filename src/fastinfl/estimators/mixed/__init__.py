"""Linear mixed models: y ~ N(Xβ, σ²V), with V = W⁻¹ + ZΓZ′. docs/mixed.md has the formulas.

The first factor may have k effects for each level, and its G levels are the *units*. Each other
factor has an intercept. A vector *by effect* holds k runs of G, and then the others' L levels.
Arrays for the likelihood start with an axis of problems, so that many refits are solved together.
"""
