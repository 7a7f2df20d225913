"""``%in%`` between terms means what it does in R."""

import pytest

import fastinfl as fi

DATA = {
    "y": [1, 3, 2, 5, 4, 9, 7, 6, 12, 8, 11, 15],
    "x": [1, 2, 4, 3, 5, 8, 6, 9, 7, 12, 10, 11],
    "g": list("abc" * 4),
    "h": list("uuuuuuvvvvvv"),
    "m": [1, 2, 3, 4, 5, 6] * 2,
    "k": [-2, -2, -2, -1, -1, -1, 0, 0, 0, 1, 1, 1],
}


def test_slopes_within_levels_share_one_intercept():
    fit = fi.fit_formula("y ~ x %in% g", DATA)
    assert fit.names == ["Intercept", "g[a]:x", "g[b]:x", "g[c]:x"]
    assert fit.coef[1:] == pytest.approx([0.715356, 0.803, 1.217369], abs=1e-6)


@pytest.mark.parametrize(
    ("nested", "spelled_out"),
    [
        ("x%in%g - 1", "g:x - 1"),
        ("(x + m) %in% g", "g:x + g:m"),
        ("x %in% (g + h)", "g:h:x"),
        ("x %in% g %in% h", "h:g:x"),
        ("m * x %in% h", "m + h:x + m:h:x"),
        ("x %in% h * m", "m + h:x + h:x:m"),
        ("m / x %in% h", "m + m:h:x"),
        ("x:m %in% h:k", "h:k:x:m"),
        ("g / x - x %in% g", "g"),
        ("x %in% g | h", "g:x | h"),
    ],
)
def test_nesting_beside_other_operators(nested, spelled_out):
    fit, expected = (fi.fit_formula(f"y ~ {terms}", DATA) for terms in (nested, spelled_out))
    assert fit.names == expected.names
    assert fit.coef == pytest.approx(expected.coef)
