"""Data frames share a table's memory, and yet no change to one result reaches another."""

import naive
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import fastinfl as fi


def spoil(result):
    if isinstance(result, fi.Table):
        result["cooks_d"][0] = result["dfbetas"][0, 1] = -1.0
    elif isinstance(result, pd.DataFrame):
        result.loc[0, "cooks_d"] = result.loc[0, "dfbetas_x1"] = -1.0
    else:
        result[0, "cooks_d"] = result[0, "dfbetas_x1"] = -1.0


def first_row(result):
    if isinstance(result, fi.Table):
        return result["cooks_d"][0], result["dfbetas"][0, 1]
    return result["cooks_d"][0], result["dfbetas_x1"][0]


@pytest.mark.parametrize("victim", range(5))
@pytest.mark.parametrize("looked", [False, True])
def test_a_change_stays_where_it_is_made(victim, looked):
    fit = fi.fit(*naive.problem(0, 40, 2))
    table, right = fi.influence(fit), first_row(fi.influence(fit))
    if looked:
        first_row(table)
    results = [table, table.to_pandas(), table.to_pandas(), table.to_polars(), table.to_polars()]
    changed = results.pop(victim)
    spoil(changed)
    assert first_row(changed) == (-1, -1)
    assert [first_row(result) for result in results] == [right] * 4


@pytest.mark.parametrize("other", ["to_pandas", "to_polars"])
def test_frames_stay_apart_once_their_table_is_gone(other):
    fit = fi.fit(*naive.problem(0, 40, 2))
    table = fi.influence(fit)
    one, two = table.to_pandas(), getattr(table, other)()
    del table
    spoil(one)
    assert first_row(two) == first_row(fi.influence(fit))


def test_the_status_is_text_in_every_frame():
    X, y, w = naive.problem(0, 40, 2, weighted=True)
    for weights in (w, w * (y > 0)):
        table = fi.influence(fi.fit(X, y, weights))
        frames = table.to_pandas(), table.to_polars()
        assert frames[0]["status"].dtype == pd.Series(["ok"]).dtype
        for frame in frames:
            assert_array_equal(frame["status"].to_numpy(), table["status"])
