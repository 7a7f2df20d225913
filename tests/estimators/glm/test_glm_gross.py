"""A gross offset or count gives the right numbers, or an error that points to it."""

import numpy as np
import pytest

import fastinfl as fi

RNG = np.random.default_rng(0)
X, LEVELS = RNG.normal(size=(120, 2)), np.arange(120) % 6
COUNTS = RNG.poisson(np.exp(X[:, 0] / 2))


@pytest.mark.parametrize("absorb", [None, LEVELS], ids=["plain", "absorbed"])
@pytest.mark.parametrize(
    ("family", "gross"), [("poisson", 1e4), ("poisson", 1e9), ("binomial", 1e30)]
)
def test_the_error_points_to_the_offset(family, gross, absorb):
    offset = np.r_[gross, np.zeros(119)]
    with pytest.raises(fi.InputError, match=r"does not converge.*offset"):
        fi.fit(X, COUNTS.clip(0, 1), absorb=absorb, family=family, offset=offset)


def test_an_offset_that_the_intercept_takes_up():
    plain = fi.fit(X, COUNTS, family="poisson")
    moved = fi.fit(X, COUNTS, family="poisson", offset=np.full(120, 1e6))
    assert moved.coef + np.array([1e6, 0, 0]) == pytest.approx(plain.coef, abs=1e-7)


@pytest.mark.parametrize("row", [0, 1, 2])
def test_absorbed_effects_beside_one_huge_count(row):
    counts = np.where(np.arange(120) == row, 1e9, COUNTS + 1)
    fit = fi.fit(X, counts, absorb=LEVELS, family="poisson")
    dummies = fi.fit(np.c_[X, np.eye(6)[LEVELS, 1:]], counts, family="poisson")
    assert fit.coef == pytest.approx(dummies.coef[1:3], rel=1e-6)
    assert fit.deviance == pytest.approx(dummies.deviance, rel=1e-6)
