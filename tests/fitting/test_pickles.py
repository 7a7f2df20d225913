"""A fit can be passed to another process."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import fastinfl as fi


@pytest.mark.parametrize("family", [None, "poisson"])
@pytest.mark.parametrize("factors", [0, 1, 2])
def test_a_copy_gives_what_the_fit_gives(family, factors):
    rng = np.random.default_rng(0)
    absorb = [np.arange(60) % 6, np.arange(60) % 5][:factors] or None
    fit = fi.fit(rng.normal(size=60), rng.poisson(4, 60), absorb=absorb, family=family, vcov="HC3")
    copy = pickle.loads(pickle.dumps(fit))
    assert_array_equal(fi.influence(copy)["cooks_d"], fi.influence(fit)["cooks_d"])
    assert_array_equal(fi.refit(copy, without=[3]).stderr, fi.refit(fit, without=[3]).stderr)
