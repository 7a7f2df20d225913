"""Files as people save them must give what the same numbers give in memory."""

import bz2
import gzip
import re
import warnings

import naive
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import fastinfl as fi

NAMES = ["Zoë", "a, b", 'the "c"', "two\nlines", "007", "NA", "g", "h", "i", "j"]
SIZES = [1234.5, 987.25, 2500.0, 15000.75, 40.125, 3210.5, 12.0, 7777.7, 1000000.5, 5.5]
KINDS = list("uvwuvwuvwu")
PRICES = [1.5, -3.0, 2.25, 5.0, 4.0, 9.5, 7.0, -1.25, 6.0, 8.0]
TABLE = pd.DataFrame({"name": NAMES, "size": SIZES, "kind": KINDS, "price": PRICES})
CLEAN = TABLE.to_csv(index=False, lineterminator="\n")
DUMMIES = np.column_stack([SIZES, np.equal(KINDS, "v"), np.equal(KINDS, "w")])
COOKS = naive.rows(DUMMIES, np.array(PRICES))["cooks_d"]


def spelled(separator, marks, sign=""):
    """The table with other marks for decimals and thousands."""
    sizes = [sign + f"{size:,}".translate(str.maketrans(".,", marks)) for size in SIZES]
    return TABLE.assign(size=sizes).to_csv(index=False, sep=separator, decimal=marks[0])


def each_record(change):
    return "".join(change(line) + "\n" for line in re.split(r"(?<!two)\n", CLEAN)[:-1])


def fit_noting(path, *arguments, **options):
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        return fi.fit_file(path, *arguments, **options), " ".join(str(n.message) for n in notes)


@pytest.fixture
def save(tmp_path):
    def write(content, name="data.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


@pytest.fixture(params=[2**22, 100])
def any_piece(request, monkeypatch):
    """Small pieces put their edges inside characters, line ends and quotes."""
    monkeypatch.setattr("fastinfl.io.decoding.PIECE", request.param)


SAVED = {
    "clean": (CLEAN, ""),
    "bom": (CLEAN.encode("utf-8-sig"), ""),
    "utf16": (spelled("\t", ".,").encode("utf-16"), ""),
    "utf16 unmarked": (CLEAN.encode("utf-16-be"), ""),
    "cp1252": (CLEAN.encode("cp1252"), "read as cp1252"),
    "gzip": (gzip.compress(CLEAN.encode()), ""),
    "bzip2": (bz2.compress(CLEAN.encode(), 1), ""),
    "crlf": (CLEAN.replace("\n", "\r\n"), ""),
    "cr": (CLEAN.replace("\n", "\r"), ""),
    "no last newline": (CLEAN[:-1], ""),
    "german": (spelled(";", ",."), ""),
    "french": (spelled(";", ",\u202f"), ""),
    "swiss": (spelled("|", ".'"), ""),
    "dollars": (spelled(",", ".,", "$"), ""),
    "quoted decimal commas": (spelled(",", ",."), ""),
    "minus sign": (CLEAN.replace("-3.0", "−3.0").replace("-1.25", "(1.25)"), ""),
    "minus behind": (CLEAN.replace("-3.0", "3.0-"), ""),
    "sep line": ("sep=;\n" + spelled(";", ".,"), ""),
    "title": ("Prices, 2024\nResponse,price\n\n" + CLEAN, ""),
    "empty rows": (CLEAN.replace("\n007", "\n\n,,,\n  \n007") + ",,,\n\n", ""),
    "empty columns": (each_record(lambda line: line + ",,"), ""),
    "trailing comma": (each_record(lambda line: line + ",").replace("price,", "price"), ""),
    "spaces": (re.sub(r",(?! b)", " , ", CLEAN).replace('" ,', '",'), ""),
    "letter case": (CLEAN.replace("price", " PRICE ").replace("name", "Name"), ""),
    "index": (TABLE.to_csv(), ""),
    "write.table": (TABLE.to_csv(sep=" ", index_label=False, quoting=2), "row names"),
    "index twice": (TABLE.rename_axis("Unnamed: 0").reset_index().to_csv(), "no real name"),
    "mean and count": (CLEAN + f"Mean,{np.mean(SIZES)},,\nCount,10,10,10\n", "lines 13 and 14"),
    "totals": (CLEAN + f"Total,{sum(SIZES)},,{sum(PRICES)}\n", "totals in line 13"),
}


@pytest.mark.usefixtures("any_piece")
@pytest.mark.parametrize("form", SAVED)
def test_as_people_save_them(save, form):
    content, note = SAVED[form]
    fit, notes = fit_noting(save(content), "price", id="name")
    rows = fi.influence(fit)
    assert_allclose(rows["cooks_d"], COOKS, rtol=1e-6)
    assert rows.labels.tolist() == NAMES
    assert fit.names == ["Intercept", "size", "kind[T.v]", "kind[T.w]"]
    assert note in notes if note else not notes


@pytest.mark.parametrize("page", ["cp1251", "gbk", "cp932"])
def test_a_name_settles_the_code_page(save, page):
    name = {"cp1251": "цена", "gbk": "价格", "cp932": "ねだん"}[page]
    path = save(CLEAN.replace("ë", "e").replace("price", name).encode(page))
    assert page in fit_noting(path, name, id="name")[1]
    assert fi.fit_file(path, name, id="name", encoding=page).n == 10


@pytest.mark.parametrize("cell", ["", "NA", "n/a", "NaN", "NULL", "#N/A", ".", "-", "None", "-999"])
def test_spellings_of_missing(save, cell):
    path = save(CLEAN.replace("2500.0", cell))
    fit, notes = fit_noting(path, "price", id="name", na_values=-999)
    assert "Dropped 1 of 10 rows for missing cells, first 'size' in line 4 of data.csv" in notes
    assert fi.influence(fit)["status"].tolist() == ["ok"] * 2 + ["missing"] + ["ok"] * 7
    with pytest.raises(fi.InputError, match=r"'size' has a missing value .* line 4 of data.csv"):
        fi.fit_file(path, "price", id="name", missing="raise", na_values=-999)


@pytest.mark.usefixtures("any_piece")
@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("7777.7", "about 7"), "'size' holds 'about 7' in line 10 of data.csv"),
        (CLEAN.replace("7777.7", "12¹"), "'12¹' in line 10"),
        (CLEAN.replace("7777.7", '"7,7"'), "'7,7' in line 10 .* decimal mark"),
        (CLEAN.replace("7777.7", "inf"), "inf in line 10"),
        (CLEAN.replace("7777.7", "7,777.7"), "4 cells, and line 10 of data.csv has 5"),
        (CLEAN.replace("\nh,", '\n"h,'), "quote in line 10"),
        (CLEAN.replace("\ng,", '\n"g,').replace("\ni,", '\n"i,'), "quote in line 9"),
        (CLEAN.replace("price", "prices"), "no column 'price'. Did you mean 'prices'"),
        (CLEAN.replace("kind", "size"), "more than one column 'size'"),
        ("name;price\na;1.234\nb;2.500\nc;7\n", "'1.234' .* line 2 .* decimals or thousands"),
        ("name\tprice\na\t1,234\nb\t2,500\nc\t7\n", "'1,234' .* decimals or thousands"),
        ("name,x,price\na,,1\nb,,2\nc,,4\n", "'x' has no values"),
        ("name,price\n", "no rows"),
        ("\n \n", "empty"),
        (b"", "empty"),
        (b"PAR1 and no more", "Parquet"),
        (b"PK\3\4 and no more", "xlsx"),
        (gzip.compress(CLEAN.encode())[:-20], "damaged"),
        (bytes(range(256)), "no table"),
    ],
)
def test_what_cannot_be_read_is_named(save, content, message):
    with pytest.raises(fi.InputError, match=message):
        fi.fit_file(save(content), "price", id="name")


def test_a_zip_archive(tmp_path):
    TABLE.to_csv(tmp_path / "data.csv.zip", index=False)
    assert fi.fit_file(tmp_path / "data.csv.zip", "price", id="name").n == 10


def test_roles_of_columns(save):
    path = save(TABLE.assign(code=[10, 2] * 5, w=range(1, 11)).to_csv(index=False))
    with pytest.raises(fi.InputError, match=r"'name' .* nearly every row.*--id"):
        fi.fit_file(path, "price")
    fit = fi.fit_file(path, "price", weights="W", omit=["name", "kind"], categorical="code")
    assert fit.names == ["Intercept", "size", "code[T.10]"]
    design = naive.design(np.c_[SIZES, [1, 0] * 5], np.array(PRICES), np.arange(1, 11))
    assert_allclose(fit.coef, naive.solve(*design)[0], rtol=1e-8)
    assert fi.groups(fit, "code")["group"].tolist() == [2, 10]
    assert fi.fit_file(path, "price", "size", intercept=False).names == ["size"]


def test_doubts_are_noted(save):
    path = save(CLEAN.replace("5,u,1.5", "5,U,1.5"))
    with pytest.raises(fi.InputError, match=r"'U', 'u'.* spell them alike.* categorical"):
        fi.fit_file(path, "price", id="name")
    assert fi.fit_file(path, "price", id="name", categorical="Kind").rank == 5
    assert (
        "line 9 of data.csv has 3"
        in fit_noting(save(CLEAN.replace(",u,7.0", ",u")), "price", id="name")[1]
    )
    path = save('y\n"1,234"\n"2,500"\n8\n'.replace("\n", ",1\n").replace("y,1", "y,w"))
    fit, notes = fit_noting(path, "y", weights="w")
    assert "read as thousands" in notes
    assert fit.coef == pytest.approx([3742 / 3])
    assert fi.fit_file(path, "y", weights="w", decimal=",").coef == pytest.approx([11.734 / 3])


def test_row_names_from_r(save):
    plain = TABLE.drop(columns="name")
    assert (
        fi.influence(fi.fit_file(save(plain.set_axis(NAMES).to_csv()), "price")).labels[0] == "Zoë"
    )
    counted = fi.fit_file(save(plain.set_axis(range(1, 11)).to_csv()), "price")
    assert (counted.rank, fi.influence(counted).labels[0]) == (4, 0)


def test_a_formula(save):
    path = save(TABLE.assign(code=[10, 2] * 5).to_csv(index=False, sep=";", decimal=","))
    fit = fi.fit_file(path, formula="Price ~ np.log(size) + C(code) + kind", id="name")
    twin = fi.fit_formula("price ~ np.log(size) + C(code) + kind", TABLE.assign(code=[10, 2] * 5))
    assert (fit.names, fi.influence(fit).labels.tolist()) == (twin.names, NAMES)
    assert_allclose(fit.coef, twin.coef)
    assert fi.fit_file(path, formula="price ~ .", id="name", omit="code").rank == 4
    with pytest.raises(fi.InputError, match=r"area.*The columns are 'name', 'size'"):
        fi.fit_file(path, formula="price ~ area")


@pytest.mark.parametrize(("separator", "decimal"), [(",", "0.5"), (";", "0,5")])
def test_the_first_decimal_comes_late(save, separator, decimal):
    x, y = np.arange(500_001.0) % 1000, np.arange(500_001) % 977 * 1000
    text = pl.DataFrame({"x": x.astype(int), "y": y})[:-1].write_csv(separator=separator)
    x[-1] = 0.5
    fit = fi.fit_file(save(f"{text}{decimal}{separator}{y[-1]}\n"), "y")
    assert_allclose(fit.coef, fi.fit(x, y).coef, rtol=1e-11)
    with pytest.raises(fi.InputError, match="'oops' in line 500002"):
        fi.fit_file(save(f"{text}oops{separator}1\n"), "y")


@given(
    st.lists(st.text(' ,;"\n\t=é0', max_size=5), min_size=6, max_size=6), st.sampled_from(",;\t")
)
def test_any_label_leaves_the_numbers_alone(tmp_path_factory, labels, separator):
    path = tmp_path_factory.mktemp("labels") / "data.csv"
    labels[0] += "a"
    table = pd.DataFrame({"id": labels, "x": range(1, 7), "y": [1, 3, 2, 5, 4, 9]})
    table.to_csv(path, index=False, sep=separator)
    rows = fi.influence(fi.fit_file(path, "y", id="id"))
    assert rows["cooks_d"][5] == pytest.approx(1.3895, rel=1e-4)
    assert rows.labels.tolist() == [label.strip() or None for label in labels]


def test_a_workbook(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        book.add_worksheet("Notes").write(0, 0, "About the price")
        sheet = book.add_worksheet("Data")
        sheet.write(0, 1, "Prices")
        sheet.write_row(2, 1, TABLE.columns)
        for i, row in enumerate(TABLE.assign(price=TABLE["price"] * 1e-12).itertuples(index=False)):
            sheet.write_row(3 + i + (i > 4), 1, row)
        sheet.write_string(3, 2, "1,234.5")
    fit = fi.fit_file(tmp_path / "book.xlsx", "price", id="name")
    assert_allclose(fi.influence(fit)["cooks_d"], COOKS, rtol=1e-6)
    assert fi.influence(fit).labels.tolist() == NAMES
    with pytest.raises(fi.InputError, match=r"'Zoë' in row 4 of book\.xlsx"):
        fi.fit_file(tmp_path / "book.xlsx", "name")
    with pytest.raises(fi.InputError, match="no column 'price'"):
        fi.fit_file(tmp_path / "book.xlsx", "price", sheet="Notes")


@pytest.fixture(scope="module")
def large():
    X, y, w = naive.problem(1, 140_000, 8, weighted=True)
    columns = {f"x{j + 1}": X[:, j] for j in range(8)}
    table = pl.DataFrame(columns | {"y": y, "w": w, "id": np.arange(140_000)[::-1].astype(str)})
    return table, fi.fit(X, y, w)


@pytest.mark.parametrize("form", ["csv", "parquet", "folder", "pattern"])
def test_every_source_gives_the_same_answers(large, tmp_path, form):
    (table, memory), path = large, tmp_path / "data [1]"
    if form in ("folder", "pattern"):
        path.mkdir()
        (path / "_SUCCESS").touch()
        for i, part in enumerate(table.iter_slices(12_345)):
            part.select(table.columns[:: -1 if i else 1]).write_parquet(path / f"part{i}.parquet")
        path = path / "*.parquet" if form == "pattern" else path
    else:
        (table.write_csv if form == "csv" else table.write_parquet)(path)
    fit = fi.fit_file(path, "y", weights="w", id="id")
    assert_allclose(fi.influence(fit)["dfbetas"], fi.influence(memory)["dfbetas"], atol=1e-12)
    worst, pairs = fi.screen(fit), fi.scan(fit)
    assert_allclose(worst["cooks_d"], fi.screen(memory)["cooks_d"], rtol=1e-10)
    assert_array_equal(worst.labels.astype(int), 139_999 - worst["row"])
    assert_array_equal(pairs.labels.astype(int), 139_999 - fi.scan(memory)["rows"])
    assert_array_equal(fi.report(fit).suspects, fi.report(memory).suspects)


def test_types_and_folders_of_parquet(tmp_path):
    times = 1_700_000_000_000_000_000 + np.array([1, 2, 3, 5, 8, 13, 21, 34, 55, 89])
    table = pl.DataFrame(TABLE).with_columns(time=times, day=pl.date(2024, 1, 1))
    table.write_parquet(tmp_path / "set", partition_by="kind")
    for file in (tmp_path / "set").rglob("*.parquet"):
        pl.read_parquet(file, hive_partitioning=False).drop("kind").write_parquet(file)
    fit = fi.fit_file(tmp_path / "set", "price", ["time", "kind"])
    twin = naive.design(np.c_[times - times[0], DUMMIES[:, 1:]], np.array(PRICES))
    assert_allclose(fit.coef[1:], naive.solve(*twin)[0][1:])
    assert "day" in fi.fit_file(tmp_path / "set", "price", id="name").names


def test_a_file_that_changes_or_would_be_overwritten(save, tmp_path):
    path = save(CLEAN)
    fit = fi.fit_file(path, "price", id="name")
    (tmp_path / "link.csv").symlink_to(path)
    with pytest.raises(fi.InputError, match="is the input"):
        fi.write_influence(fit, tmp_path / "link.csv")
    save(CLEAN + "k,1,u,1\n")
    with pytest.raises(fi.InputError, match=r"data\.csv has changed"):
        fi.screen(fit)
    path.unlink()
    with pytest.raises(fi.InputError, match="has changed"):
        fi.influence(fit)


def test_sentinels_and_integers_keep_their_digits(save, tmp_path):
    steps, y = np.array([1, 2, 3, 5, 8, 13, 21, 34, 55, 89]), np.array(PRICES)
    slope = naive.solve(*naive.design(steps[1:], y[1:]))[0][1]
    table = pl.DataFrame({"x": 17 * 10**17 + steps, "y": np.float32([-999.9, *y[1:]])})
    table.write_parquet(tmp_path / "data.parquet")
    for path in (save(table.write_csv()), tmp_path / "data.parquet"):
        assert fit_noting(path, "y", na_values=-999.9)[0].coef[1] == pytest.approx(slope)


def test_na_as_a_category(save, tmp_path):
    table = TABLE.assign(kind=TABLE["kind"].replace("u", "NA"))
    table.to_parquet(tmp_path / "data.parquet")
    path = save(table.to_csv(index=False))
    assert fit_noting(path, "price", id="name")[0].n == 6
    assert fi.fit_file(tmp_path / "data.parquet", "price", id="name").n == 10
    fit = fi.fit_file(path, "price", id="name", keep_default_na=False)
    assert fi.groups(fit, "kind")["group"].tolist() == ["NA", "v", "w"]


def test_too_many_gaps_are_blamed(save):
    path = save(TABLE.assign(rare=[1, 2] + [None] * 8).to_csv(index=False))
    with pytest.raises(fi.InputError, match=r"2 usable rows of 10 .* 'rare' in line 4"):
        fi.fit_file(path, "price", id="name")


def test_odd_names_and_several_ids(save):
    path = save(CLEAN.replace("size", '"size, m2"').replace("kind", "^k$").replace("Zoë", "x^"))
    fit = fi.fit_file(path, "price", ["size, m2", "^k$"], id="name,^k$")
    assert_allclose(fi.influence(fit)["cooks_d"], COOKS, rtol=1e-6)
    assert fit.positions(["007 v", "x^ u"]).tolist() == [0, 4]
    with pytest.raises(fi.InputError, match="label 'x'"):
        fit.positions("x")


def test_numeric_folders_and_offset_time_zones(tmp_path):
    when = pd.date_range("2024-01-01", periods=10, tz="+05:30")
    TABLE.assign(year=[2001, 2002, 2005] * 3 + [2001], when=when).to_parquet(
        tmp_path / "set", partition_cols=["year"]
    )
    fit = fi.fit_file(tmp_path / "set", "price", "year", id="when")
    assert fit.names == ["Intercept", "year"]
    assert fi.influence(fit).labels[0].startswith("2023-12-31 18:30")


def test_decimal_commas_typed_among_number_cells(tmp_path):
    TABLE.assign(size=[*SIZES[:9], "5,5"]).to_excel(tmp_path / "book.xlsx", index=False)
    fit = fi.fit_file(tmp_path / "book.xlsx", "price", id="name")
    assert_allclose(fi.influence(fit)["cooks_d"], COOKS, rtol=1e-6)
