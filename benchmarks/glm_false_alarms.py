"""How often the report on a GLM suspects clean data. Run it to print the table in the docs."""

import numpy as np
from scipy import special

import fastinfl as fi

RUNS = 200
FAMILIES = ("binomial", "poisson")
SIZES = (30, 100, 1000, 10_000)


def clean_fit(family, n, seed, p=3):
    """Every other seed has a lognormal predictor, and so rows of high leverage."""
    rng = np.random.default_rng([seed, n, 1])
    X = rng.normal(size=(n, p))
    if seed % 2:
        X[:, 0] = rng.lognormal(size=n) / 2
    eta = X[:, :3] @ [0.7, -0.5, 0.3]
    if family == "binomial":
        return fi.fit(X, rng.random(n) < special.expit(eta), family=family)
    return fi.fit(X, rng.poisson(np.exp(0.5 + eta / 3)), family=family)


def false_alarms(family, n):
    """The share of reports that have a suspect, or fault the model."""
    alarms = []
    for seed in range(RUNS):
        try:
            fit = clean_fit(family, n, seed)
        except fi.InputError:  # a small sample may be separated
            continue
        report = fi.report(fit)
        faulted = report.findings[0].startswith("Check the model")
        alarms.append(len(report.suspects) > 0 or faulted)
    return np.mean(alarms)


if __name__ == "__main__":
    print("| family | n =", " | ".join(f"{n:,}" for n in SIZES), "|")
    print("| --- " * (1 + len(SIZES)) + "|")
    for family in FAMILIES:
        rates = " | ".join(f"{false_alarms(family, n):.1%}" for n in SIZES)
        print(f"| {family} | {rates} |", flush=True)
