"""Dask arrays, data frames and scans on a real cluster of two processes."""

import os
import pickle
import signal

import dask.array as da
import dask.dataframe as dd
import naive
import numpy as np
import pandas as pd
import polars as pl
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal

import fastinfl as fi
from fastinfl.fitting.fit import model_of
from fastinfl.search.branching.tasks import Cluster


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as c,
    ):
        yield c


def only_away_from(block, process):
    assert os.getpid() != process or not block.size
    return block


def test_without_a_client():
    X, y, _ = naive.problem(1, 50, 2)
    lazy = da.from_array(np.r_[X, [[99.0, 0]]], 7)
    rows = fi.influence(fi.fit(lazy[lazy[:, 0] < 99], y))
    assert_allclose(rows.to_pandas()["cooks_d"], naive.rows(X, y)["cooks_d"])
    assert "Lazy columns" in repr(rows)


def test_frames_that_dask_would_optimize_apart(tmp_path):
    X, y, _ = naive.problem(6, 400, 8)
    table = pd.DataFrame(X, columns=list("abcdefgh")).assign(y=y, key=np.arange(400) % 50)
    coef = naive.solve(*naive.design(X[:, 0], y))[0]
    dd.from_pandas(table, npartitions=8).to_parquet(tmp_path, write_index=False)
    read = dd.read_parquet(tmp_path)
    assert_allclose(fi.fit(read[["a"]], read["y"]).coef, coef)
    merged = read.merge(dd.from_pandas(pd.DataFrame({"key": range(50)}), npartitions=4)).persist()
    assert_allclose(fi.fit(merged[["a"]], merged["y"]).coef, coef)
    unstable = read.map_partitions(lambda part: part.sample(frac=1), meta=read._meta)
    with pytest.raises(fi.InputError, match="persist"):
        fi.fit(unstable[["a"]], unstable["y"])


def test_indexes_must_agree_across_other_partitions():
    x, y = map(pd.Series, np.random.default_rng(0).normal(size=(2, 100)))
    lazy = dd.from_pandas(x, npartitions=8)
    fit = fi.fit(lazy, dd.from_pandas(y, npartitions=3))
    assert_allclose(fit.coef, naive.solve(*naive.design(x.to_numpy(), y.to_numpy()))[0])
    with pytest.raises(fi.InputError, match="indexes of X and y differ"):
        fi.fit(lazy, dd.from_pandas(y[::-1], npartitions=3, sort=False))
    with pytest.raises(fi.InputError, match="index of labels"):
        fi.groups(fit, (y > 0)[::-1])


def test_arrays_stay_on_the_workers(client, tmp_path):
    X, y, w = naive.problem(2, 120_000, 8, weighted=True)
    y[77], y[99_999] = np.nan, 999999999
    lazy = da.from_array(X, ((50_001, 0, *[5000] * 9, 24_999), 3))
    lazy = lazy.map_blocks(only_away_from, os.getpid(), meta=X[:0])
    fit = fi.fit(lazy, da.from_array(y, 33_333), w, missing="drop")
    memory = fi.fit(X, y, w, missing="drop")
    assert_allclose(fit.coef, memory.coef, rtol=1e-10)
    rows, expected = fi.influence(fit), fi.influence(memory)
    assert isinstance(rows["dfbetas"], da.Array)
    assert_allclose(rows["dfbetas"].compute(), expected["dfbetas"], rtol=1e-7, atol=1e-12)
    assert_array_equal(rows["status"].compute(), expected["status"])
    assert rows.flags()["leverage"].sum().compute() == expected.flags()["leverage"].sum()
    assert_array_equal(fi.screen(fit)["row"], fi.screen(memory)["row"])
    fi.write_influence(fit, tmp_path / "all.parquet", "leverage")
    assert_allclose(pl.read_parquet(tmp_path / "all.parquet")["leverage"], expected["leverage"])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_rows_with_absorbed_effects_stay_on_the_workers(client, tmp_path, monkeypatch):
    n = 120_000
    X, y, w, factors = naive.panel(7, n, 2, [400, 5], weighted=True)
    y[77], y[99_999], factors[0][5] = np.nan, 1e4, 400
    options = {"missing": "drop", "singletons": "drop"}
    memory = fi.fit(X, y, w, absorb=factors, cluster=factors[0], **options)
    X, y, w, *factors = (
        da.from_array(part, n // 2).map_blocks(only_away_from, os.getpid(), meta=part[:0])
        for part in (X, y, w, *factors)
    )
    arrived, gather = [], client.gather

    def weighed(*arguments, **keywords):
        results = gather(*arguments, **keywords)
        arrived.append(len(pickle.dumps(results)))
        return results

    monkeypatch.setattr(client, "gather", weighed)
    fit = fi.fit(X, y, w, absorb=factors, cluster=factors[0], **options)
    top = fi.screen(fit, top=10)
    fi.write_influence(fit, f"{tmp_path}/parts/", "leverage")
    total = np.nansum(fi.influence(fit, "leverage")["leverage"]).compute()
    assert 0 < sum(arrived) < 4 * n  # half of what a single column would take
    assert len(pickle.dumps(model_of(fit).effects)) < 4 * n
    assert_allclose([fit.coef, fit.stderr], [memory.coef, memory.stderr])
    assert_allclose(total, fit.n - fit.df_resid)
    assert_array_equal(top["row"], fi.screen(memory, top=10)["row"])
    written = pl.read_parquet(tmp_path / "parts")["leverage"]
    assert_allclose(written, fi.influence(memory)["leverage"])


def test_workers_write_their_own_parts(client, tmp_path):
    X, y, _ = naive.problem(7, 500, 2)
    lazy = da.from_array(X, 120).map_blocks(only_away_from, os.getpid(), meta=X[:0])
    fit = fi.fit(lazy, y)
    fi.write_influence(fit, f"{tmp_path}/parts/", ["cooks_d", "dfbetas"])
    assert len(os.listdir(tmp_path / "parts")) == 5
    found = pl.read_parquet(tmp_path / "parts")
    assert_array_equal(found["row"], np.arange(500))
    assert_allclose(found["cooks_d"], naive.rows(X, y)["cooks_d"])
    with pytest.raises(fi.InputError, match="not an empty folder"):
        fi.write_influence(fit, tmp_path / "parts")
    (tmp_path / "one").mkdir()
    fi.write_influence(fi.fit(X, y), tmp_path / "one", ["cooks_d", "dfbetas"])
    assert pl.read_parquet(tmp_path / "one").schema == found.schema


def test_a_scan_sends_its_rows_once_and_takes_them_back(client):
    def held(dask_worker):
        return [name for name in dask_worker.plugins if name.startswith("fastinfl")]

    def moved(dask_worker):
        return dask_worker.state.transfer_incoming_count_total

    before = client.run(moved)
    fi.scan(fi.fit(*naive.problem(4, 3000, 3)), method="exhaustive", client=client)
    assert client.run(moved) == before
    assert not any(client.run(held).values())


def test_data_frames_keep_names_and_labels(client, duncan):
    frame = dd.from_pandas(duncan, npartitions=4, sort=False)
    fit = fi.fit(frame[["income", "education"]], frame["prestige"])
    memory = fi.fit(duncan[["income", "education"]], duncan["prestige"])
    assert fi.screen(fit).labels[0] == "minister"
    pd.testing.assert_frame_equal(
        fi.influence(fit).to_pandas(), fi.influence(memory).to_pandas().set_axis(list(duncan.index))
    )
    assert fi.report(fit).findings == fi.report(memory).findings
    by_type = fi.groups(fit, frame["type"])
    assert_allclose(by_type["cooks_d"], fi.groups(memory, duncan["type"])["cooks_d"])
    assert_array_equal(fi.overturn(fit, "income").rows, fi.overturn(memory, "income").rows)


def test_errors_name_the_row_of_the_whole(client):
    X, y, _ = naive.problem(3, 100, 2)
    X[61, 1] = np.inf
    with pytest.raises(fi.InputError, match="'x2' of X is inf in row 61"):
        fi.fit(da.from_array(X, 25), y)
    with pytest.raises(fi.InputError, match="100 rows and y has 99"):
        fi.fit(da.from_array(X, 25), da.from_array(y[1:]))


@pytest.mark.parametrize("method", ["auto", "exhaustive"])
def test_a_scan_on_the_workers(client, method):
    fit = fi.fit(*naive.problem(4, 300, 3))
    found = fi.scan(fit, 3, "cooks_d", method=method, client=client)
    assert found.to_polars().equals(fi.scan(fit, 3, "cooks_d").to_polars())


@pytest.mark.parametrize("victims", [1, 2])
def test_workers_killed_mid_scan(client, monkeypatch, victims):
    client.wait_for_workers(2)
    processes, plain = list(client.run(os.getpid).values())[:victims], Cluster.map

    def with_a_death(*arguments):
        for outcome in plain(*arguments):
            while processes:
                os.kill(processes.pop(), signal.SIGKILL)
            yield outcome

    fit = fi.fit(*naive.problem(5, 40_000, 3))
    monkeypatch.setattr(Cluster, "map", with_a_death)
    found = fi.scan(fit, method="exhaustive", client=client)
    assert not processes
    assert (found.complete, found.evaluated) == (True, found.total)
    assert found.to_polars().equals(fi.scan(fit).to_polars())
