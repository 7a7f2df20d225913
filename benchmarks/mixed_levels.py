"""How often the report on a clean mixed model raises an alarm, and the level of the chance test."""

import sys
import warnings

import numpy as np

import fastinfl as fi

# Subjects, rows of each, and the random terms.
DESIGNS = [
    (18, 10, "(1 + x | g)"),
    (6, 10, "(1 | g)"),
    (150, 2, "(1 | g)"),
]
ALARMS = {"outlier": "Outlier", "curve": "misses a curve", "variance": "The variance of"}


def clean(rng, subjects, rows, terms):
    g = np.arange(subjects).repeat(rows)
    x, (t, level, slope) = rng.normal(size=len(g)), rng.normal(size=(3, subjects))[:, g]
    y = x + 3.5 * t / np.sqrt(subjects) + level + rng.normal(size=len(g))
    y += slope * x / 2 * ("x" in terms)
    return fi.fit_formula(f"y ~ x + t + {terms}", {"y": y, "x": x, "t": t, "g": g})


def alarms(fit):
    said = " ".join(fi.report(fit).findings)
    flip = fi.overturn(fit, "t", groups="g", time_limit=0.01)
    return [*(words in said for words in ALARMS.values()), flip.p_typical <= 0.05]


if __name__ == "__main__":
    warnings.simplefilter("ignore", fi.InfluenceWarning)
    runs, rng = int(sys.argv[1]) if sys.argv[1:] else 200, np.random.default_rng(0)
    print("design", *ALARMS, "fragile by groups", sep=" | ")
    for design in DESIGNS:
        shares = np.mean([alarms(clean(rng, *design)) for _ in range(runs)], axis=0)
        print("{} × {}, {}".format(*design), *(f"{share:.1%}" for share in shares), sep=" | ")
