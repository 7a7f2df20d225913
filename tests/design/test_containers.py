"""One random table gives the same fit from every container and every file format."""

import datetime
import tempfile
from decimal import Decimal
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fastinfl as fi

pytestmark = pytest.mark.filterwarnings("ignore:.*missing:fastinfl.InfluenceWarning")

EPOCH = datetime.date(1970, 1, 1)
KINDS = ["real", "whole", "money", "flag", "day", "text", "grade"]
ODD_NAMES = [
    "Leaf.Width",
    "body mass",
    "class",
    "größe",
    "a:b",
    "2nd",
    "p-value",
    "log",
    "(%)",
    "C",
]
LEVELS = ["low", "mid", "high", "very high", "élite"]


class Sample:
    """Columns as lists of Python's own values, with None for a hole."""

    def __init__(self, seed, names, levels, holed):
        rng = np.random.default_rng(seed)
        n = int(rng.integers(40, 60))

        def mixed(values):
            return rng.permutation(np.resize(values, n)).tolist()

        self.names, self.levels = dict(zip(KINDS, names, strict=False), y="y"), levels
        self.labels = [f"r{i}" for i in rng.permutation(n)]
        self.cells = {
            "real": (rng.normal(size=n) * 10.0 ** rng.integers(-2, 5)).tolist(),
            "whole": rng.integers(-50, 1000, n).tolist(),
            "money": [Decimal(int(cents)).scaleb(-2) for cents in rng.integers(0, 99999, n)],
            "flag": mixed([True, False]),
            "day": [EPOCH + datetime.timedelta(int(d)) for d in rng.integers(-900, 20000, n)],
            "text": mixed(["north", "east", "west"]),
            "grade": mixed(rng.choice(levels, 3, replace=False)),
            "y": rng.normal(size=n).tolist(),
        }
        for kind in holed:
            self.cells[kind][rng.integers(n)] = None

    def named(self, columns):
        return {self.names[kind]: column for kind, column in columns.items()}

    def without_odd_names(self):
        other = object.__new__(Sample)
        vars(other).update(vars(self), names={kind: kind for kind in self.cells})
        return other

    def pandas(self, **types):
        types = {"grade": pd.CategoricalDtype(self.levels, ordered=True), **types}
        index = pd.Index(self.labels, name="key")
        columns = {k: pd.Series(c, index, types.get(k)) for k, c in self.cells.items()}
        return pd.DataFrame(self.named(columns))

    def polars(self):
        types = {"grade": pl.Enum(self.levels)}
        columns = {k: pl.Series(c, dtype=types.get(k)) for k, c in self.cells.items()}
        return pl.DataFrame(self.named(columns))

    def arrow(self):
        columns = {kind: pa.array(cells) for kind, cells in self.cells.items()}
        codes = pa.array([cell and self.levels.index(cell) for cell in self.cells["grade"]])
        columns["grade"] = pa.DictionaryArray.from_arrays(codes, self.levels, ordered=True)
        table = pa.table(self.named(columns))
        return pa.concat_tables([table[:7], table[7:]])

    def naive(self, ordered):
        """Names, coefficients and Cook's distances, from a design matrix that is built by hand."""
        rows = [
            i for i, row in enumerate(zip(*self.cells.values(), strict=True)) if None not in row
        ]
        design = {"Intercept": [1.0] * len(rows)}
        for kind in KINDS:
            name, cells = self.names[kind], [self.cells[kind][i] for i in rows]
            if kind in ("text", "grade"):
                order = self.levels.index if ordered and kind == "grade" else None
                for level in sorted(set(cells), key=order)[1:]:
                    design[f"{name}[T.{level}]"] = [cell == level for cell in cells]
            else:
                design[name] = [(cell - EPOCH).days for cell in cells] if kind == "day" else cells
        x, y = (
            np.array(list(design.values()), float).T,
            np.array(self.cells["y"])[rows].astype(float),
        )
        q, r = np.linalg.qr(x)
        e, h, (n, p) = y - q @ (q.T @ y), (q**2).sum(axis=1), x.shape
        cooks_d = np.full(len(self.labels), np.nan)
        cooks_d[rows] = e**2 * h / (1 - h) ** 2 / (p * (e @ e) / (n - p))
        return list(design), np.linalg.solve(r, q.T @ y), cooks_d

    def check(self, fit, ordered=True, labelled=False):
        names, coef, cooks_d = self.naive(ordered)
        rows = fi.influence(fit, ["cooks_d"])
        assert list(fit.names) == names
        assert_allclose(fit.coef, coef, rtol=1e-7)
        assert_allclose(np.asarray(rows["cooks_d"]), cooks_d, rtol=1e-7, atol=1e-12)
        if labelled:
            assert list(np.asarray(rows.labels)) == self.labels

    @property
    def formulas(self):
        return "y ~ .", "y ~ " + " + ".join(f"`{self.names[kind]}`" for kind in KINDS)


samples = st.builds(
    Sample,
    st.integers(0, 2**32),
    st.permutations(ODD_NAMES),
    st.permutations(LEVELS),
    st.sets(st.sampled_from([*KINDS, "y"])) | st.just([*KINDS, "y"]),
)
NULLABLE = {"real": "Float64", "whole": "Int64", "flag": "boolean", "text": "string"}
CONTAINERS = {
    "dict": lambda s: s.named(s.cells),
    "pandas": lambda s: s.pandas(),
    "pandas objects": lambda s: s.pandas(**dict.fromkeys(KINDS[:-1], object)),
    "pandas nullable": lambda s: s.pandas(**NULLABLE, day="M8[ns]"),
    "pandas on arrow": lambda s: s.arrow().to_pandas(types_mapper=pd.ArrowDtype),
    "polars": lambda s: s.polars(),
    "arrow": lambda s: s.arrow(),
    "arrow from pandas": lambda s: pa.table(s.pandas()),
}
INDEXED = {"pandas", "pandas objects", "pandas nullable", "arrow from pandas"}


def without_y(table):
    if isinstance(table, dict):
        return {name: column for name, column in table.items() if name != "y"}
    return table.drop(columns="y") if isinstance(table, pd.DataFrame) else table.drop("y")


@pytest.mark.parametrize("container", CONTAINERS)
@settings(max_examples=8)
@given(samples)
def test_containers(container, sample):
    table = CONTAINERS[container](sample)
    fits = [fi.fit_formula(formula, table, missing="drop") for formula in sample.formulas]
    for fit in (*fits, fi.fit(without_y(table), table["y"], missing="drop")):
        sample.check(fit, container != "dict", container in INDEXED)


def in_dask(sample, **types):
    return dd.from_pandas(sample.pandas(**types), npartitions=3, sort=False)


# Dask turns a column of Python objects into text, so each has a type of its own.
TYPED = {**NULLABLE, "money": pd.ArrowDtype(pa.decimal128(7, 2)), "day": "M8[ns]"}


@settings(max_examples=4)
@given(samples)
def test_dask(sample):
    table = in_dask(sample, **TYPED)
    sample.check(fi.fit(table.drop(columns="y"), table["y"], missing="drop"), labelled=True)


def write_labelled(writer):
    def write(sample, path):
        table = sample.pandas(money=float, flag=float, whole=float).fillna({"text": ""})
        if writer is pyreadstat.write_xport:  # the format has no value labels
            return writer(table.astype({"grade": object}).fillna({"grade": ""}), path)
        codes = table.grade.cat.codes
        labels = {"grade": dict(enumerate(sample.levels))}
        return writer(
            table.assign(grade=codes.where(codes >= 0)), path, variable_value_labels=labels
        )

    return write


FORMATS = {
    "pandas.csv": lambda s, path: s.pandas().to_csv(path, index=False),
    "polars.csv": lambda s, path: s.polars().write_csv(path),
    "pandas.parquet": lambda s, path: s.pandas().to_parquet(path, row_group_size=16),
    "polars.parquet": lambda s, path: s.polars().write_parquet(path),
    "dask.parquet": lambda s, path: in_dask(s, **TYPED).to_parquet(path),
    "polars.xlsx": lambda s, path: s.polars().write_excel(path),
    "stata.dta": write_labelled(pyreadstat.write_dta),
    "spss.sav": write_labelled(pyreadstat.write_sav),
    "sas.xpt": write_labelled(pyreadstat.write_xport),
}


@pytest.mark.parametrize("name", FORMATS)
@settings(max_examples=4)
@given(samples)
def test_files(name, sample):
    if name.endswith(("dta", "sav", "xpt")):
        sample = sample.without_odd_names()
    ordered = name.endswith(("parquet", "dta", "sav"))
    with tempfile.TemporaryDirectory() as folder:
        FORMATS[name](sample, path := str(Path(folder, name)))
        fits = [fi.fit_file(path, formula=formula) for formula in sample.formulas]
        for fit in (*fits, fi.fit_file(path, response="y")):
            sample.check(fit, ordered, name in ("pandas.parquet", "dask.parquet"))
