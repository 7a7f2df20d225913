"""The level and power of the test of fragility in `overturn`. It prints the table in the docs.

Each data set has 400 rows, a lognormal and a normal predictor, and a true t of about 3.
"""

import warnings

import numpy as np
from scipy import special

import fastinfl as fi
from fastinfl.deletion.budget import Budget
from fastinfl.deletion.groups import Groups
from fastinfl.executor import Executor
from fastinfl.fitting.fit import model_of
from fastinfl.model.quantities import read_quantity
from fastinfl.search.overturn.chance import against_chance
from fastinfl.search.overturn.question import Question

N, RUNS = 400, 1000
CLUSTERS = np.sort(np.random.default_rng(0).integers(7, size=(N, 2)).prod(axis=1))  # unequal
DESIGNS = {
    "classical errors": {},
    "with effects": {"absorb": np.arange(N) // 4},
    "groups": {"groups": CLUSTERS},
    "`HC1`": {"vcov": "HC1"},
    "`CR1`, rows": {"cluster": CLUSTERS},
    "`CR1`, clusters": {"cluster": CLUSTERS, "groups": CLUSTERS},
    "0/1 by least squares, `HC1`": {"vcov": "HC1", "is_binary": True},
    "logistic": {"family": "binomial", "is_binary": True},
    "Poisson": {"family": "poisson"},
    "Poisson, `CR1`, clusters": {"family": "poisson", "cluster": CLUSTERS, "groups": CLUSTERS},
}


def p_values(seed, planted, groups=None, is_binary=False, **options):
    """For the sign and for significance. ``planted`` rows make the whole effect."""
    rng = np.random.default_rng(seed)
    X = np.c_[rng.lognormal(0, 0.5, N), rng.normal(size=N)]
    x, family = (X[:, 0] - X[:, 0].mean()) / X[:, 0].std(), options.get("family")
    eta = 3 * x / N**0.5
    if planted:
        rows = rng.choice(np.flatnonzero(x > 1), planted, replace=False)
        eta = np.bincount(rows, 3 * N**0.5 / x[rows] / planted, N)
    if is_binary:
        y = rng.random(N) < special.expit(2 * eta)
    elif family == "poisson":
        y = rng.poisson(4 + 2 * eta)
    else:
        y = eta + rng.normal(size=N)
        y += "cluster" in options and rng.normal(0, 0.5, N)[CLUSTERS]
    model, run = model_of(fi.fit(X, y, **options)), Executor()
    question = Question(model, read_quantity(model, "x1"), Groups.labelled(model, groups, run), run)
    targets = (question.targets(goal, 0.05)[0] for goal in ("sign", "significance"))
    return [against_chance(question, target, Budget()).p_value for target in targets]


def rejections(runs, planted, options):
    p = np.array([p_values(seed, planted, **options) for seed in range(runs)])
    return ", ".join(f"{share:.1%}" for share in (p <= 0.05).mean(axis=0))


if __name__ == "__main__":
    warnings.simplefilter("ignore", fi.InfluenceWarning)
    print("| design | well-behaved | three rows make the effect |\n| --- | --- | --- |")
    for name, options in DESIGNS.items():
        power = "" if options.get("is_binary") else rejections(RUNS // 5, 3, options)
        print(f"| {name} | {rejections(RUNS, 0, options)} | {power} |", flush=True)
