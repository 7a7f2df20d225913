"""Files and Dask. The files take about 5 GB of temporary disk space."""

import numpy as np
import polars as pl
import pytest
from distributed import Client, LocalCluster
from problems import gaussian
from processes import peak_megabytes

import fastinfl as fi


def table(rows, seed):
    X = np.random.default_rng(seed).standard_normal((10, rows))
    return pl.DataFrame({f"x{j}": X[j] for j in range(1, 10)} | {"y": X.sum(axis=0)})


@pytest.fixture(scope="module", params=[5 * 10**6, 5 * 10**7])
def parquet(request, tmp_path_factory):
    """As Polars writes it by default."""
    path = tmp_path_factory.mktemp("parquet") / "data.parquet"
    pl.concat([table(10**6, seed) for seed in range(request.param // 10**6)]).write_parquet(path)
    yield request.param, path
    path.unlink()


def read_twice(read, path):
    for _ in range(2):
        read(path)


def test_parquet(race, parquet):
    rows, path = parquet
    race(
        f"fit and `screen`, Parquet, {rows:,} × 10", lambda: fi.screen(fi.fit_file(path, "y")),
        "Polars reads it twice", lambda: read_twice(pl.read_parquet, path), rounds=3,
        at_most=1.5 if rows > 10**7 else None,
    )  # fmt: skip


def test_parquet_memory(record, parquet):
    rows, path = parquet
    peak = peak_megabytes("", f"fi.screen(fi.fit_file({str(path)!r}, 'y'))", beyond_setup=False)
    record(f"peak memory of the process, Parquet, {rows:,} × 10", peak, " MB", 1000)


def test_csv(race, record, tmp_path):
    path = tmp_path / "data.csv"
    table(2 * 10**6, 0).write_csv(path)
    race(
        "fit and `screen`, CSV, 2,000,000 × 10", lambda: fi.screen(fi.fit_file(path, "y")),
        "Polars reads it twice", lambda: read_twice(pl.read_csv, path), rounds=3,
    )  # fmt: skip
    peak = peak_megabytes("", f"fi.screen(fi.fit_file({str(path)!r}, 'y'))", beyond_setup=False)
    record("peak memory of the process, CSV, 2,000,000 × 10", peak, " MB")
    path.unlink()


@pytest.fixture(scope="module")
def client():
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster) as c:
        yield c


@pytest.mark.parametrize("n", [50_000, 100_000])
def test_a_scan_on_dask(race, client, n):
    fit = fi.fit(*gaussian(n))
    race(
        f"exhaustive pairs on two Dask workers, n = {n:,}",
        lambda: fi.scan(fit, method="exhaustive", client=client),
        "two threads", lambda: fi.scan(fit, method="exhaustive", workers=2), at_most=1.3, rounds=3,
    )  # fmt: skip


def test_screen_on_dask(race, client):
    import dask.array as da

    X = da.random.default_rng(0).standard_normal((2 * 10**7, 9), chunks=(10**6, 9))
    # Made apart from the cluster: gathering them there would move all partitions to one worker.
    here = da.compute(X, X[:, 0] ** 2, scheduler="threads")
    X, y = client.persist([X, X[:, 0] ** 2])
    race(
        "fit and `screen` on two Dask workers, n = 20,000,000", lambda: fi.screen(fi.fit(X, y)),
        "two threads", lambda: fi.screen(fi.fit(*here, workers=2), workers=2), rounds=5,
        at_most=1.5, budget=4,
    )  # fmt: skip
