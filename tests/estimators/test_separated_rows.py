"""The rows that an error of separation holds, against a linear program."""

import naive_scoring as twin
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fastinfl as fi


@pytest.mark.filterwarnings("ignore::fastinfl.InfluenceWarning")
@given(st.integers(0, 9999), st.sampled_from(["poisson", "negative_binomial"]))
def test_they_are_all_that_predictors_and_effects_separate(seed, family):
    rng, n = np.random.default_rng(seed), 80
    levels, X = rng.integers(0, 8, (2, n)), rng.normal(size=(n, 2)).round(2)
    y = rng.poisson(rng.gamma(1, 2, n)) * (levels[0] > 0)
    y[0], levels[0, 0], levels[0, 1], levels[1, 1], y[1] = 0, 1, 1, levels[1, 0], 3
    marked = (y == 0) & (rng.random(n) < 0.3) | (np.arange(n) == 0)
    X[:, 0] = marked * 10.0 ** rng.integers(-3, 1, n) + X[:, 1] + levels[1]
    with pytest.raises(fi.InputError, match=r"partly separated.*\.rows") as caught:
        fi.fit(X, y, absorb=list(levels), family=family)
    expected = twin.separated_zeros(np.column_stack([X, *np.eye(8)[levels]]), y)
    assert caught.value.rows.tolist() == expected.tolist()
    kept = np.delete(np.arange(n), expected)
    assert fi.fit(X[kept], y[kept], absorb=list(levels[:, kept]), family=family).n == len(kept)


def test_a_row_that_moves_far_more_slowly_is_among_them():
    X, y = np.zeros((10, 2)), [1, 0, 0, 0, 3, 5, 2, 0, 7, 4]
    X[:4] = [np.nan, 0], [1, 0], [0, 1], [0, 1e-9]
    with pytest.raises(fi.InputError, match=r"row 1 and 1 more.*all 3 such rows") as caught:
        fi.fit(X, y, absorb=np.arange(10) % 2, family="poisson", missing="drop")
    assert caught.value.rows.tolist() == [1, 2, 3]


def test_other_errors_hold_no_rows():
    for y in [0, 0, 0, 0], [1, -1, 2, 3]:
        with pytest.raises(fi.InputError) as caught:
            fi.fit(range(4), y, family="poisson")
        assert caught.value.rows is None
