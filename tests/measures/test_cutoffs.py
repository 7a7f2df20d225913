import naive
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

import fastinfl as fi


def test_the_surveys_example():
    printed = {
        "leverage": "0.036", "ld_beta": "0.1026", "ld_sigma": "0.1026", "ld_joint": "0.3518",
        "cooks_d": "0.0513", "covratio": "0.0435", "dffits": "0.24", "andrews_pregibon": "0.9565",
        "welsch": "4.2426", "modified_cook": "1.9854", "dfbetas": "0.1703",
    }  # fmt: skip
    found = fi.cutoffs(138, 2, "sahinler_bek")
    for name, value in printed.items():
        assert found[name] == pytest.approx(float(value), abs=10.0 ** -len(value.split(".")[1]))


def test_quantile_cutoffs():
    found = fi.cutoffs(50, 4, alpha=0.01)
    t = stats.t.isf(0.005, 45)
    assert found["studentized_external"] == pytest.approx(t)
    assert found["studentized_internal"] == pytest.approx(t * np.sqrt(46 / (45 + t * t)))
    assert found["cooks_d"] == pytest.approx(stats.f.median(4, 46))
    assert found["mahalanobis"] ** 2 == pytest.approx(stats.chi2.isf(0.01, 3))
    assert not {"hadi", "cook_weisberg", "wssd"} & set(found)


@pytest.mark.parametrize(
    ("n", "p", "multiple"), [(100, 5, 2.5), (100, 6, 2), (100, 15, 1.5), (35, 5, 3), (30, 6, 2)]
)
def test_the_surveys_leverage_rule(n, p, multiple):
    assert fi.cutoffs(n, p, "sahinler_bek")["leverage"] == pytest.approx(multiple * p / n)


def test_flags_look_in_each_measures_own_direction():
    X, y, _ = naive.problem(1, 60, 1)
    twin, rows = naive.rows(X, y), fi.influence(fi.fit(X, y))
    flags, r_flags = rows.flags(), rows.flags("r")
    assert_array_equal(flags["covratio"], abs(twin["covratio"] - 1) > 0.1)
    assert_array_equal(flags["andrews_pregibon"], twin["andrews_pregibon"] < 0.9)
    assert_array_equal(flags["dfbetas"], abs(twin["dfbetas"]) > 2 / np.sqrt(60))
    assert_array_equal(flags["wssd"], flags["leverage"])
    assert_array_equal(r_flags["dffits"], abs(twin["dffits"]) > 3 * np.sqrt(2 / 58))
    assert set(r_flags.columns) == {"leverage", "cooks_d", "covratio", "dffits", "dfbetas"}
