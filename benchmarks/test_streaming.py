"""Scans that search only the rows that can matter, and the report that rests on them."""

import numpy as np
import polars as pl
import pytest
from peers import numpy_baseline
from problems import gaussian, of_kind
from processes import peak_megabytes

import fastinfl as fi

_QUICK = pytest.mark.quick


@pytest.mark.parametrize(
    ("kind", "by", "size", "at_most"),
    [
        ("Gaussian", "f", 2, 3),
        ("Gaussian", "f", 5, 3),
        pytest.param("Gaussian", "f", 10, 3, marks=_QUICK),
        pytest.param("Gaussian", "cooks_d", 2, 3, marks=_QUICK),
        ("Gaussian", "cooks_d", 3, 10),
        ("outlier", "f", 2, 10),
        ("outlier", "f", 10, 10),
        ("outlier", "cooks_d", 2, 10),
        ("outlier", "cooks_d", 3, 10),
    ],
)
def test_a_scan_beside_screen(race, kind, by, size, at_most):
    fit = fi.fit(*of_kind(kind))
    found = race(
        f"top 100 subsets of {size} by `{by}`, {kind}, n = 1,000,000",
        lambda: fi.scan(fit, size, by, top=100), "`screen`", lambda: fi.screen(fit),
        at_most=at_most,
    )  # fmt: skip
    assert found.complete


@_QUICK
def test_fit_and_report(race):
    X, y = gaussian(10**6)
    race(
        "fit and `report`, n = 1,000,000", lambda: str(fi.report(fi.fit(X, y))),
        "NumPy baseline", lambda: numpy_baseline(X, y), at_most=2,
    )  # fmt: skip


@pytest.fixture(scope="module", params=[5, 50])
def parquet(request, tmp_path_factory):
    """So many million rows, with one response off by 3,000σ. The larger takes 4 GB of disk."""

    def part(seed):
        X = np.random.default_rng(seed).standard_normal((10, 10**6))
        y = X.sum(axis=0)
        y[123_456] += 3000 * (seed == 2)
        firms = np.arange(10**6) % 1000
        return pl.DataFrame({f"x{j}": X[j] for j in range(1, 10)} | {"y": y, "firm": firms})

    path = tmp_path_factory.mktemp("parquet") / "data.parquet"
    pl.concat([part(seed) for seed in range(request.param)]).write_parquet(path)
    yield request.param * 10**6, path
    path.unlink()


@pytest.mark.parametrize(("by", "size"), [("f", 10), ("cooks_d", 2)])
def test_memory_of_a_scan(record, parquet, by, size):
    rows, path = parquet
    fit = f"fi.fit_file({str(path)!r}, 'y', omit='firm')"
    job = f"assert fi.scan({fit}, {size}, {by!r}, 100).complete"
    peak = peak_megabytes("", job, beyond_setup=False)
    title = f"peak memory, subsets of {size} by `{by}`, Parquet with an outlier, {rows:,} × 10"
    record(title, peak, " MB", 1000)


def test_memory_of_groups(record, parquet):
    rows, path = parquet
    job = f"assert len(fi.groups(fi.fit_file({str(path)!r}, 'y', omit='firm'), 'firm')) == 1000"
    peak = peak_megabytes("", job, beyond_setup=False)
    record(
        f"peak memory, 1,000 `groups`, Parquet with an outlier, {rows:,} × 10", peak, " MB", 1000
    )
