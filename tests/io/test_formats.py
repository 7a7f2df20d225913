"""What a file declares, such as an index, levels, missing codes and dates, reaches the model."""

from datetime import date, datetime, timedelta
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import xlsxwriter
from hypothesis import given
from hypothesis import strategies as st

import fastinfl as fi
from fastinfl.design.columns import Categories, objects
from fastinfl.design.levels import united
from fastinfl.io.cells import Missing
from fastinfl.io.dataset import Dataset
from fastinfl.io.reader import ReadOptions

X, Y = [1.0, 2, 3, 4, 5, 6, 7, 9], [1.0, 3, 2, 5, 4, 9, 6, 8]
SLOPE = np.polyfit(X, Y, 1)[0]
TABLE = pd.DataFrame({"x": X, "y": Y})
G = list("aabbccab")


def opened(path, sheet=None, na=()):
    return Dataset(path, ReadOptions(["x", "y"], Missing(na), sheet=sheet))


def column(data, name):
    """Concatenation fails unless every batch has the same type."""
    return pl.concat([batch[name] for batch in data.batches([name], {})])


def slope(path, **options):
    return fi.fit_file(path, "y", "x", **options).coef[1]


@pytest.fixture
def parquet(tmp_path):
    return tmp_path / "data.parquet"


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(list("stuvwxyz")),
        pd.Index([3, 1, 4, 15, 9, 2, 6, 5], name="id"),
        pd.RangeIndex(30, 6, -3),
        pd.RangeIndex(8, name="id"),
        pd.RangeIndex(1, 9, name="x"),
        pd.MultiIndex.from_arrays([G, range(8)], names=["firm", None]),
    ],
)
def test_the_index_of_pandas(parquet, index):
    TABLE.set_axis(index).to_parquet(parquet, row_group_size=3)
    data = opened(parquet)
    assert [name for name in data.first.names if name not in data.first.index] == ["x", "y"]
    levels = [index.get_level_values(i).tolist() for i in range(index.nlevels)]
    assert [column(data, name).to_list() for name in data.first.index] == levels


def test_the_index_of_dask_and_no_index(tmp_path):
    import dask.dataframe as dd

    dd.from_pandas(TABLE, npartitions=2).to_parquet(tmp_path / "set")
    assert opened(tmp_path / "set").first.index == ["__null_dask_index__"]
    TABLE.to_parquet(tmp_path / "plain.parquet")
    assert opened(tmp_path / "plain.parquet").first.names == ["x", "y"]


@pytest.mark.parametrize("ordered", [True, False])
def test_levels_keep_their_order(parquet, ordered):
    table = TABLE.assign(g=pd.Categorical(G, list("zcba"), ordered))
    table.to_parquet(parquet, row_group_size=2)
    cells = column(opened(parquet), "g")
    assert (cells.dtype, cells.to_list()) == (pl.Enum(list("zcba")), G)
    assert fi.fit_file(parquet, "y", "g").names == ["Intercept", "g[T.b]", "g[T.a]"]


def test_levels_of_several_files(parquet):
    def write(i, levels):
        g = pd.Categorical([*levels, *levels], list(levels), ordered=True)
        pd.DataFrame({"g": g, "y": Y[: len(g)]}).to_parquet(parquet.with_name(f"{i}.parquet"))

    write(0, "ba"), write(1, "cb"), write(2, "a")
    assert fi.fit_file(parquet.parent, "y").names == ["Intercept", "g[T.b]", "g[T.a]"]
    write(3, "ac")
    with pytest.warns(fi.InfluenceWarning, match="no single order"):
        assert fi.fit_file(parquet.parent, "y").names == ["Intercept", "g[T.b]", "g[T.c]"]


@given(st.permutations("abcdef"), st.tuples(*[st.sets(st.sampled_from("abcdef"))] * 2))
def test_a_merged_order_agrees_with_its_parts(whole, subsets):
    parts = [[level for level in whole if level in subset] for subset in subsets]
    merged = united(*(Categories(np.arange(len(p)), objects(p), True) for p in parts)).levels
    assert sorted(merged) == sorted(set().union(*subsets))
    assert [[level for level in merged if level in part] for part in parts] == parts


def test_categories_with_no_stored_order(parquet):
    pl.DataFrame(
        {"c": G[::-1], "e": G}, {"c": pl.Categorical, "e": pl.Enum(list("cab"))}
    ).write_parquet(parquet, row_group_size=3)
    assert column(opened(parquet), "c").dtype == pl.Categorical
    assert column(opened(parquet), "e").dtype == pl.Enum(list("cab"))
    TABLE.assign(k=pd.Categorical([10, 2] * 4)).to_parquet(parquet)
    assert fi.fit_file(parquet, "y", "k").names == ["Intercept", "k[T.10]"]
    pq.write_table(pa.table({"k": pa.array([10, 2]).dictionary_encode()}), parquet)
    assert column(opened(parquet), "k").dtype == pl.Categorical
    TABLE.assign(g=pd.Categorical(G, list("cba"), True)).to_parquet(parquet, use_dictionary=False)
    with pytest.warns(fi.InfluenceWarning, match="no single order"):
        assert column(opened(parquet), "g").dtype == pl.Categorical


@pytest.mark.parametrize(
    ("folders", "values"),
    [
        (["1", "2.5", "__HIVE_DEFAULT_PARTITION__"], [1, 2.5, None]),
        (["007", "8", "a%2Fb%20c"], ["007", "8", "a/b c"]),
        (["2024-01-31", "2024-02-01"], ["2024-01-31", "2024-02-01"]),
    ],
)
def test_folders_have_one_type(tmp_path, folders, values):
    for name in folders:
        (tmp_path / f"my%20key={name}").mkdir()
        TABLE[:1].to_parquet(tmp_path / f"my%20key={name}" / "0.parquet")
    assert column(opened(tmp_path), "my key").to_list() == values


ZONED, NOON = pa.timestamp("us", "+05:30"), datetime(2024, 1, 1, 12)


@pytest.mark.parametrize(
    ("kind", "cell"),
    [
        (pa.struct({"t": ZONED}), {"t": NOON}),
        (pa.list_(pa.struct({"t": pa.large_list(ZONED)})), [{"t": [NOON]}]),
        (pa.list_(ZONED, 1), [NOON]),
        (pa.map_(pa.string(), ZONED), [("a", NOON)]),
        (pa.timestamp("us", "Nowhere/Land"), 0),
        (pa.decimal256(50, 2), Decimal("1.25")),
    ],
)
def test_types_at_which_polars_panics(tmp_path, capfd, kind, cell):
    path = tmp_path / "data.parquet"
    pq.write_table(pa.table({"odd": pa.array([cell] * 8, kind), "x": X, "y": Y}), path)
    assert slope(path) == pytest.approx(SLOPE)
    assert column(opened(path), "odd").count() == 8
    assert opened(path).locate(2) == "row 3 of data.parquet"
    assert "panic" not in capfd.readouterr().err


WRITERS = {
    "dta": pyreadstat.write_dta,
    "old.dta": lambda *given: pyreadstat.write_dta(*given, version=8),
    "sav": lambda *given: pyreadstat.write_sav(*given, row_compress=True),
    "zsav": lambda *given: pyreadstat.write_sav(*given, compress=True),
    "por": pyreadstat.write_por,
    "xpt": pyreadstat.write_xport,
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_files_of_other_programs(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr("fastinfl.io.labelled._BATCH_CELLS", 3)
    path, days = tmp_path / f"data.{suffix}", [date(1959, 12, 25 + i % 7) for i in range(8)]
    WRITERS[suffix](TABLE.assign(h=[None, *X[1:]], t=["", *G[1:]], d=days), path)
    data = opened(path)
    assert slope(path) == pytest.approx(SLOPE)
    assert column(data, data.find("h")).to_list() == [None, *X[1:]]
    assert column(data, data.find("t")).to_list() == ["", *G[1:]]
    assert column(data, data.find("d")).dt.date().to_list() == days
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(fi.InputError, match="cannot be read as a S"):
        slope(path)


@pytest.mark.parametrize(
    ("suffix", "display", "number", "expected"),
    [
        ("dta", "%tdMon_DD,_CCYY", 366, date(1961, 1, 1)),
        ("dta", "%tcCCYY-NN-DD_HH:MM", 1500, datetime(1960, 1, 1, 0, 0, 1, 500_000)),
        ("dta", "%tq", 7, 7),
        ("sav", "MOYR8", 86_400 * 18, date(1582, 11, 1)),
        ("sav", "TIME8", 108_000, timedelta(hours=30)),
        ("xpt", "MONYY7.", 31, date(1960, 2, 1)),
        ("xpt", "DATETIME20.", 60, datetime(1960, 1, 1, 0, 1)),
        ("xpt", "DOLLAR8.2", 60, 60),
    ],
)
def test_display_formats(tmp_path, suffix, display, number, expected):
    write = getattr(pyreadstat, "write_" + suffix.replace("xpt", "xport"))
    path = tmp_path / f"data.{suffix}"
    write(pd.DataFrame({"t": [float(number)]}), path, variable_format={"t": display})
    assert column(opened(path), "t").to_list() == [expected]


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_value_labels_and_missing_codes(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr("fastinfl.io.labelled._BATCH_CELLS", 3)
    path, gap = tmp_path / f"data.{suffix}", "a" if suffix == "dta" else 99
    table = TABLE.assign(g=[10, 2, 1, 1, 2, 10, 1, gap], part=[1] * 7 + [5], age=[*range(7), gap])
    labels = {
        "g": {10: "high", 1: "low", 2: "mid", gap: "refused"},
        "part": {1: "agree"},
        "age": {gap: "refused"},
    }
    if suffix == "dta":
        codes = {"missing_user_values": {"g": ["a"], "age": ["a"]}}
    else:
        codes = {"missing_ranges": {"g": [99], "age": [{"lo": 90, "hi": 100}]}}
    getattr(pyreadstat, f"write_{suffix}")(table, path, variable_value_labels=labels, **codes)
    data = opened(path)
    assert column(data, "g").dtype == pl.Enum(["low", "mid", "high", "refused"])
    assert column(data, "g").to_list() == ["high", "mid", "low", "low", "mid", "high", "low", None]
    assert data.first.codes("g").items() >= {"low": 1, "mid": 2, "high": 10}.items()
    assert column(data, "age").to_list() == [*range(7), None]
    with pytest.warns(fi.InfluenceWarning, match="Only some values") as notes:
        assert column(data, "part").to_list() == column(data, "part").to_list() == [1] * 7 + [5]
    assert len(notes) == 1
    assert data.first.codes("part") == data.first.codes("x") == {}
    assert column(opened(path, na=["5"]), "part").to_list() == ["agree"] * 7 + [None]


def test_shared_labels_and_labelled_text_in_several_files(tmp_path):
    labels = {"g": {1: "other", 2: "other", 3: "main"}, "s": {"m": "male", "f": "female"}}
    for i, (g, s) in enumerate([([3, 3], ["m", "x"]), ([2, 1], ["f", "m"])]):
        options = {"variable_value_labels": labels, "missing_ranges": {"s": ["x"]}}
        pyreadstat.write_sav(pd.DataFrame({"g": g, "s": s}), tmp_path / f"{i}.sav", **options)
    data = opened(tmp_path / "*.sav")
    assert column(data, "g").to_list() == ["main", "main", "other (2)", "other (1)"]
    assert column(data, "s").to_list() == ["male", None, "female", "male"]
    assert data.first.codes("s") == {}


def test_hidden_sheets(tmp_path):
    path = tmp_path / "book.xlsx"
    with xlsxwriter.Workbook(path) as book:
        for name, factor in [("old", 2), ("older", 3), ("new", 1)]:
            sheet = book.add_worksheet(name)
            sheet.write_column(0, 0, ["x", *X])
            sheet.write_column(0, 1, ["y", *(factor * y for y in Y)])
        sheet.activate()
        book.worksheets()[0].hide()
        book.worksheets()[1].very_hidden()
    assert slope(path) == pytest.approx(SLOPE)
    assert slope(path, sheet="old") == pytest.approx(2 * SLOPE)


@pytest.mark.parametrize("options", [{}, {"date_1904": True}])
def test_date_cells(tmp_path, options):
    columns = {
        "d/m/yy": [date(2024, 1, 2), None, date(2024, 3, 1)],
        "yyyy-mm-dd hh:mm": [datetime(2024, 1, 2), datetime(2024, 1, 2, 6, 30), None],
        "[h]:mm": [timedelta(hours=6), timedelta(hours=30), timedelta(days=100)],
        "0.0": [45000.5, 45001.0, 45002.0],
    }
    with xlsxwriter.Workbook(tmp_path / "book.xlsx", options) as book:
        sheet = book.add_worksheet()
        sheet.write(0, 0, "A title")
        sheet.write_row(2, 0, ["x", "y", "span", "number"])
        for j, (display, cells) in enumerate(columns.items()):
            cells = ["NA" if cell is None else cell for cell in cells]
            sheet.write_column(4, j, cells, book.add_format({"num_format": display}))
    data = opened(tmp_path / "book.xlsx")
    assert [column(data, name).to_list() for name in data.first.names] == list(columns.values())


@pytest.mark.parametrize("header", ["y x name", "y\tx\tname", "y   x\tname", "y\tx  name"])
@pytest.mark.parametrize(
    "row", ['{}    {}\t"make 0\tgl"', '{}\t{} "make 0\tgl"', ' {} \t\t{}\t "make 0\tgl"\t']
)
def test_spaces_and_tabs_mixed(tmp_path, header, row):
    path = tmp_path / "cars.data"
    path.write_text("\n".join([header, *map(row.format, Y, X)]))
    assert slope(path) == pytest.approx(SLOPE)
    assert column(opened(path), "name").to_list() == ["make 0\tgl"] * 8


def test_spaces_stay_in_the_cells_of_tab_separated_text(tmp_path):
    path = tmp_path / "data.tsv"
    TABLE.assign(**{"home town": "New York"}).to_csv(path, sep="\t", index=False)
    assert column(opened(path), "home town").to_list() == ["New York"] * 8
