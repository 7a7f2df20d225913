"""The names that other packages have for the kinds of standard errors."""

import pytest

import fastinfl as fi

ONE, TWO = list("aabbcc"), [list("aabbcc"), list("xyxyzz")]


@pytest.mark.filterwarnings("ignore:The two-way variance")
@pytest.mark.parametrize(
    ("theirs", "ours", "cluster"),
    [
        ("iid", "classical", None),
        ("nonrobust", "classical", None),
        ("hetero", "HC1", None),
        ("Robust", "HC1", None),
        ("robust", "CR1", ONE),
        ("cluster", "CR1", ONE),
        ("CRV1", "CR1", TWO),
        ("twoway", "CR1", TWO),
        ("crv2", "CR2", ONE),
        ("CRV3", "CR3", ONE),
    ],
)
def test_another_name_gives_the_same_fit(base, theirs, ours, cluster):
    found, wanted = (repr(fi.fit(*base, cluster=cluster, vcov=name)) for name in (theirs, ours))
    assert found == wanted
    assert f"Standard errors: {ours}" in found


def test_errors_quote_the_name_as_it_was_typed(base):
    with pytest.raises(fi.InputError, match="'CRV1' needs clusters"):
        fi.fit(*base, vcov="CRV1")
    with pytest.raises(fi.InputError, match="'hetero' takes no account"):
        fi.fit(*base, vcov="hetero", cluster=ONE)
