"""How often the report claims an outlier in clean data. Run it to print the table in the docs.

An argument scales the number of runs.
"""

import sys
import warnings

import numpy as np
from scipy import special

import fastinfl as fi

RUNS = {200: 200, 2000: 100, 20_000: 40, 100_000: 20}
ERRORS = {
    "normal": lambda x, rng: rng.normal(size=len(x)),
    "t₃": lambda x, rng: rng.standard_t(3, len(x)),
    "lognormal": lambda x, rng: rng.lognormal(size=len(x)),
    "fanning": lambda x, rng: np.exp(x / 2) * rng.normal(size=len(x)),
}
COUNTS = {
    "Poisson": lambda mean, rng: rng.poisson(mean),
    "negative binomial, θ = 1": lambda mean, rng: rng.poisson(rng.gamma(1, mean)),
    "negative binomial, θ = 8": lambda mean, rng: rng.poisson(rng.gamma(8, mean / 8)),
}


def clean_fit(kind, n, seed, effects=False):
    """Three predictors, and with ``effects`` a level for every five rows."""
    rng = np.random.default_rng([seed, n])
    X, levels = rng.normal(size=(n, 3)), np.arange(n) // 5 if effects else None
    eta = X @ [1.0, -0.5, 0.3] + (rng.normal(size=n)[levels] if effects else 0.0)
    if kind in ERRORS:
        return fi.fit(X, eta + ERRORS[kind](X[:, 0], rng), absorb=levels)
    if kind in COUNTS:
        return fi.fit(X, COUNTS[kind](np.exp(1 + eta / 2), rng), family="poisson", absorb=levels)
    return fi.fit(X, rng.random(n) < special.expit(eta), family="binomial", absorb=levels)


def share_of_claims(kind, n, runs, effects=False):
    fits = (clean_fit(kind, n, seed, effects) for seed in range(runs))
    return np.mean([len(fi.report(fit, time_limit=0.01).outliers) > 0 for fit in fits])


if __name__ == "__main__":
    warnings.simplefilter("ignore", fi.InfluenceWarning)
    scale = float(sys.argv[1]) if sys.argv[1:] else 1.0
    print("| errors | n =", " | ".join(f"{n:,}" for n in RUNS), "|")
    print("| --- " * (1 + len(RUNS)) + "|")
    for kind in [*ERRORS, *COUNTS, "0/1"]:
        cells = (
            ", ".join(
                f"{share_of_claims(kind, n, int(scale * runs), effects):.0%}"
                for effects in (False, True)
            )
            for n, runs in RUNS.items()
        )
        print(f"| {kind} | {' | '.join(cells)} |", flush=True)
