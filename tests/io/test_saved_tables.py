"""Totals, further headers and doubtful cells give the clean table's fit, or an error to act on."""

import csv
import itertools
import re
import warnings
from datetime import datetime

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
from fastinfl.cli.main import main

SIX = ["a,1,1", "b,2,3", "c,3,2", "d,4,5", "e,5,4", "f,6,9"]
SLOPE = 46 / 35
Y = [1.0, 3, 2, 5, 4, 9]


@pytest.fixture
def save(tmp_path):
    def write(*lines, header="name,x,y"):
        (tmp_path / "data.csv").write_text("\n".join([header, *lines, ""]), "utf-8")
        return tmp_path / "data.csv"

    return write


def noting(path, *columns, **options):
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        fit = fi.fit_file(path, *(columns or ("y", "x")), **options)
    return fit, " ".join(str(note.message) for note in notes)


def as_workbook(path):
    with xlsxwriter.Workbook(path.with_suffix(".xlsx"), {"strings_to_numbers": True}) as book:
        sheet = book.add_worksheet()
        for i, record in enumerate(csv.reader(path.read_text("utf-8").splitlines())):
            sheet.write_row(i, 0, record)
    return path.with_suffix(".xlsx")


TOTALS = {
    "last": ([*SIX, "Total,21,24"], "8"),
    "with a source": ([*SIX, "Total,21,24", "", "Source: the bureau"], "8"),
    "first": (["Total,21,24", *SIX], "2"),
    "in the alphabet": ([*SIX[:2], "All,21,24", *SIX[2:]], "4"),
    "with no label": ([*SIX, ",21,24"], "8"),
    "below their rows": ([*SIX[:3], "N,6,6", *SIX[3:], "S,15,18"], "5 and 9"),
    "with a grand total": ([*SIX[:3], "N,6,6", *SIX[3:], "S,15,18", "All,21,24"], "5, 9 and 10"),
    "above their rows": (["All,21,24", "N,6,6", *SIX[:3], "S,15,18", *SIX[3:]], "2, 3 and 7"),
    "a grand total first": (["All,21,24", *SIX[:3], "N,6,6", *SIX[3:], "S,15,18"], "2, 6 and 10"),
    "of one row": ([SIX[0], "N,1,1", *SIX[1:], "S,20,23"], "3 and 9"),
    "a mean": ([*SIX, "Mean,3.5,4"], "8"),
    "a footer": ([*SIX, "Sum,21,24", "Mean,3.5,4", "SD,1.871,2.828"], "8, 9 and 10"),
}


@pytest.mark.parametrize("convert", [lambda path: path, as_workbook], ids=["csv", "xlsx"])
@pytest.mark.parametrize("case", TOTALS)
def test_totals_are_left_out(save, case, convert):
    lines, where = TOTALS[case]
    fit, notes = noting(convert(save(*lines)))
    assert (fit.n, fit.coef[1], len(fi.influence(fit))) == (6, pytest.approx(SLOPE), 6)
    assert re.fullmatch(rf"The totals in \w+ {where} of data.*--keep-totals\)\.", notes)


def test_totals_can_be_kept(save):
    assert fi.fit_file(save(*SIX, "Total,21,24"), "y", "x", keep_totals=True).n == 7


def test_a_label_and_a_source_in_a_column_of_numbers(save):
    lines = [f"{2000 + i},{line[2:]}" for i, line in enumerate(SIX)]
    path = save(*lines, "Total,21,24", "Source: the bureau", header="year,x,y")
    assert noting(path, "y", ["x", "year"])[0].n == 6


@pytest.mark.parametrize("last", ["SD", "Max", "Total"])
def test_no_word_makes_a_total(save, last):
    lines = [
        f"{s},{2000 + t},{(i * 7 + t) % 5}" for i, s in enumerate(["ND", last]) for t in (1, 2, 3)
    ]
    assert fi.fit_file(save("AL,2001,4", "AL,2002,1", *lines), "y", "x").n == 8


@pytest.mark.parametrize(
    ("lines", "where"),
    [([*SIX, "Total,,24"], "8"), ([*SIX, "States,21,24", "Guam,7,5"], "8")],
    ids=["one number", "rows below it"],
)
def test_a_doubtful_total_is_named(save, lines, where):
    path = save(*lines)
    with pytest.raises(fi.InputError, match=rf"line {where} of .* skip_lines='8' .* keep_totals"):
        fi.fit_file(path, "y", "x")
    assert fi.fit_file(path, "y", "x", skip_lines="8").n == len(lines) - 1


@given(st.lists(st.integers(1, 9), min_size=2, max_size=6), st.booleans(), st.integers(0, 99))
def test_any_subtotals_leave_the_fit_alone(tmp_path_factory, sizes, above, seed):
    sizes[0] += 4
    sizes[-1] += 4
    data = np.random.default_rng(seed).lognormal(3, 1, (sum(sizes), 2)).round(2)
    parts = [
        [part, part.sum(0)][:: -1 if above else 1] for part in np.split(data, np.cumsum(sizes)[:-1])
    ]
    table = pd.DataFrame(
        np.vstack([*itertools.chain(*parts), data.sum(0)]).round(2), columns=["x", "y"]
    )
    table.to_csv(path := tmp_path_factory.mktemp("totals") / "data.csv", index=False)
    assert noting(path)[0].coef == pytest.approx(fi.fit(*data.T).coef)


@pytest.mark.parametrize("at", [0, 17_000, 40_000])
def test_the_total_of_a_streamed_file(tmp_path, monkeypatch, at):
    monkeypatch.setattr("fastinfl.io.decoding.PIECE", 2**16)
    data = np.random.default_rng(0).gamma(2, size=(40_000, 2)).round(3)
    pl.DataFrame(np.insert(data, at, data.sum(0), 0), ["x", "y"]).write_csv(tmp_path / "d.csv")
    fit, notes = noting(tmp_path / "d.csv")
    assert fit.coef == pytest.approx(fi.fit(*data.T).coef)
    assert f"line {at + 2} of" in notes


@pytest.mark.parametrize("convert", [lambda path: path, as_workbook], ids=["csv", "xlsx"])
@pytest.mark.parametrize(
    ("lines", "words", "option"),
    [
        ([*SIX, "", "name,x,y", "g,7,1", "h,9,0"], "second table", "9-"),
        ([*SIX, "", "town,area,people", "g,7,1", "h,9,0"], "second table", "9-"),
        (["Who?,How old?,How much?", "QID1,QID2,QID3", *SIX], "header has further rows", "2-3"),
    ],
)
def test_further_headers(save, convert, lines, words, option):
    path = convert(save(*lines))
    with pytest.raises(fi.InputError, match=f"{words}.* skip_lines='{option}'") as caught:
        fi.fit_file(path, "y", "x")
    assert "na_values" not in str(caught.value)
    assert fi.fit_file(path, "y", "x", skip_lines=option).coef[1] == pytest.approx(SLOPE)


def test_either_of_two_tables_on_the_command_line(save, capsys):
    path = save(*SIX, "", "a,b,x,y", "1,1,7,1", "1,2,9,0", "2,1,8,3")
    for lines, n in ("9-", 6), ("1-8", 3):
        assert not main(["screen", str(path), "--formula", "y ~ x", "--skip-lines", lines])
        assert f"n = {n}," in capsys.readouterr().out
    assert main(["screen", str(path), "--formula", "y ~ x"]) == 1
    assert "skip_lines='9-'" in capsys.readouterr().err


def test_one_error_lists_all_bad_cells(save, monkeypatch):
    monkeypatch.setattr("fastinfl.io.decoding.PIECE", 2**12)
    rows = [["a", str(i), str(i % 7)] for i in range(5000)]
    rows[10][1], rows[2000][1], rows[4000][1], rows[4999][2] = "12O", "unknown", "unknown", "1h20"
    listed = (
        r"'x' holds '12O' in line 12 of data.csv, 'unknown' in line 2002 of data.csv \(2 cells\)\. "
        "Column 'y' holds '1h20' in line 5001"
    )
    with pytest.raises(fi.InputError, match=listed):
        fi.fit_file(save(*map(",".join, rows)), "y", "x")


def with_x(*cells, separator=","):
    return [separator.join(["a", cell, f"{y:g}"]) for cell, y in zip(cells, Y, strict=True)]


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        (["1%", "2%", "3", "4%", "5%", "6%"], "'3' in line 4 .* all in percent"),
        (["$1", "$2", "¥3", "$4", "$5", "$6"], "'¥3' in line 4 .* one currency"),
        (["1", "2 b", "3 e", "4 b", "5 p", "6"], "'2 b' in line 3 .*'5 p' in line 6"),
        (["1 b", "2 b", "3 e", "4 b", "5 p", "6 b"], "'1 b' in line 2"),
        (["$1", "$2", "-", "$4", "$5", "$6"], "'-' in line 4 .* zero_values .* na_values"),
        (["1", "2", "$ -", "4", "5", "6"], r"'\$ -' in line 4 .* zero_values"),
    ],
)
def test_cells_that_could_be_misread(save, cells, words):
    with pytest.raises(fi.InputError, match=words):
        fi.fit_file(save(*with_x(*cells)), "y", "x")


@pytest.mark.parametrize(
    ("cells", "options", "x"),
    [
        (["0", "2%", "3%", "4%", "5%", "6%"], {}, [0, 0.02, 0.03, 0.04, 0.05, 0.06]),
        (["$1", "2", "3", "4", "5", "$6"], {}, range(1, 7)),
        (["$1", "$2", "$ -", "-", "$5", "$6"], {"zero_values": "-"}, [1, 2, 0, 0, 5, 6]),
        (["$1", "$2", "$ -", "$4", "$5", "$6"], {"na_values": "-"}, [1, 2, np.nan, 4, 5, 6]),
    ],
)
def test_cells_that_are_clear(save, cells, options, x):
    fit = noting(save(*with_x(*cells)), **options)[0]
    assert fit.coef == pytest.approx(fi.fit(x, Y, missing="drop").coef)


def test_doses_are_no_flagged_numbers(save):
    assert fi.fit_file(save(*with_x(*["5 mg", "10 mg"] * 3)), "y", "x").names[1] == "x[T.5 mg]"


def test_thousands_in_a_tsv(save):
    cells = "950", "1.234", "2.500", "870", "3.100", "12"
    path = save(*with_x(*cells, separator="\t"), header="name\tx\ty")
    with pytest.raises(fi.InputError, match=r"'1\.234' .* line 3 .* decimals or thousands"):
        fi.fit_file(path, "y", "x")
    whole = [int(cell.replace(".", "")) for cell in cells]
    assert fi.fit_file(path, "y", "x", decimal=",").coef == pytest.approx(fi.fit(whole, Y).coef)


@pytest.mark.parametrize("role", [{"predictors": "x"}, {"predictors": [], "absorb": "x"}])
def test_na_among_codes(save, role):
    path = save(*with_x(*["EU", "NA", "AS"] * 2))
    with pytest.raises(
        fi.InputError, match=r"'NA' among codes .* keep_default_na=False .* na_values"
    ):
        fi.fit_file(path, "y", **role)
    assert fi.fit_file(path, "y", keep_default_na=False, **role).n == 6
    assert noting(path, "y", na_values="NA", **role)[0].n == 4


def test_one_id_in_two_spellings(save):
    lines = [
        f"{firm},{line[2:]}"
        for firm, line in zip(["1", "1.0", "1", "2.0", "2", "2"], SIX, strict=True)
    ]
    fit = fi.fit_file(save(*lines), "y", "x", absorb="name")
    assert (fit.absorbed, fit.coef[0]) == ({"name": 2}, pytest.approx(1.25))
    assert fi.groups(fit, "name")["group"].tolist() == [1, 2]


def test_each_row_has_the_name_in_its_merged_cell(tmp_path):
    with xlsxwriter.Workbook(path := tmp_path / "book.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.merge_range(0, 1, 0, 3, "A title", None)
        sheet.write_row(1, 1, ["firm", "x", "y"])
        sheet.merge_range(2, 1, 4, 1, "Acme", None)
        sheet.merge_range(5, 1, 7, 1, "Brio", None)
        sheet.write_column(2, 2, range(1, 7))
        sheet.write_column(2, 3, Y)
    fit = fi.fit_file(path, "y", "x", absorb="firm")
    assert (fit.n, fit.absorbed, fit.coef[0]) == (6, {"firm": 2}, pytest.approx(1.25))


@pytest.mark.parametrize(
    ("suffix", "options"),
    [
        (
            "dta",
            {"variable_value_labels": {"x": {**{k: str(k) for k in range(6)}, 6: "6 or more"}}},
        ),
        (
            "sav",
            {
                "variable_value_labels": {"x": dict(enumerate("zabcdef"))},
                "variable_measure": {"x": "scale"},
            },
        ),
    ],
)
def test_labels_of_a_measurement(tmp_path, suffix, options):
    table, path = pd.DataFrame({"x": range(1, 7), "y": Y}), tmp_path / f"data.{suffix}"
    getattr(pyreadstat, f"write_{suffix}")(table, path, **options)
    assert fi.fit_file(path, "y").coef[1:] == pytest.approx([SLOPE])


def test_int96_dates_beyond_2262(tmp_path):
    days = pa.array([datetime(9999, 12, day) for day in range(1, 7)], pa.timestamp("us"))
    path = tmp_path / "data.parquet"
    table = pa.table({"x": days, "y": Y})
    pq.write_table(table, path, use_deprecated_int96_timestamps=True, store_schema=False)
    assert fi.fit_file(path, "y").coef[1] == pytest.approx(SLOPE)


@pytest.mark.parametrize(
    "text",
    [
        "x;Size, m2;y\n1;0,5;1\n2;1,5;3\n3;2,5;2\n4;0,5;5\n5;1,5;4\n6;2,5;9\n",
        "x;y;Price, net\n1;1;1,5\n2;3;2,5\n3;2;1,5\n4;5;0,5\n5;4;2,5\n6;9;1,5\n",
    ],
)
def test_the_names_find_the_separator_where_a_sniffer_does_not(save, text):
    assert csv.Sniffer().sniff(text, ",;\t| ").delimiter == ","
    assert fi.fit_file(save(header=text), "y", "x").coef[1] == pytest.approx(SLOPE)


def test_inches_are_no_quotes(save):
    lines = [f'{i}" nail,{line[2:]}' for i, line in enumerate(SIX[:5])]
    fit = fi.fit_file(save(*lines, '"two\nlines",6,9'), "y", id="name")
    assert fi.influence(fit).labels[-2:].tolist() == ['4" nail', "two\nlines"]
    assert fit.coef[1] == pytest.approx(SLOPE)


def test_a_last_row_with_only_its_name_keeps_its_place(save):
    assert len(fi.influence(noting(save(*SIX, "g,,"))[0])) == 7
    assert len(fi.influence(fi.fit_file(save(*SIX, "", "Source: the bureau"), "y", "x"))) == 6


ROUND = ["A,120,340", "B,230,515", "C,870,220", "D,140,630", "E,660,400", "F,390,310"]


@pytest.mark.parametrize(
    "lines",
    [
        ["A,1.2,3.4", "B,2.3,5.1", "C,8.7,2.2", "D,1.4,6.3", "E,6.6,4", "F,3.9,3.1", "T,24,24.2"],
        [
            "A,5121,3.4",
            "B,2303,5.1",
            "C,8717,2.2",
            "D,1450,6.3",
            "E,6602,4",
            "F,39,3",
            "T,24232,3.5",
        ],
        [*ROUND, "Average,402,403"],
        [*ROUND, "Total,2410,2415", "Source: one bureau, and another"],
    ],
    ids=["rounded parts", "a count beside a rate", "a rounded mean", "a source with a comma"],
)
def test_summaries_as_they_are_printed(save, lines):
    assert len(fi.influence(noting(save(*lines))[0])) == 6


def test_a_total_beside_a_suppressed_cell_or_above_other_figures(save):
    with pytest.raises(fi.InputError, match="line 8 of"):
        fi.fit_file(save(*ROUND[1:], "A,120,:", "Total,2410,2385"), "y", "x")
    with pytest.raises(fi.InputError, match=r"skip_lines='8' .* pass '8-'"):
        fi.fit_file(save(*ROUND, "Total,2410,2415", "Last year,2300,2280"), "y", "x")


@pytest.mark.parametrize(
    "rows",
    [
        [(2**i, 3 * 2**i + i % 2) for i in range(14)],
        [(10, 0.101), (20, 0.199), (20, 0.202), (50, 0.502)],
        [(150, 39.3), (150, 40.0), (160, 40.9), (160, 41.5), (155, 40.3), (155, 40.4)],
        [(x, y) for x, y in enumerate(Y) for _ in range(2)],
    ],
    ids=["doubling", "a calibration", "centre points", "pairs"],
)
def test_observations_that_add_up_by_design(save, rows):
    assert fi.fit_file(save(*(f"a,{x},{y}" for x, y in rows)), "y", "x").n == len(rows)


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ([*SIX[:3], "g,<0.5,<0.1", *SIX[3:]], "'<0.5' in line 5.* na_values"),
        ([",kg,kg", *SIX], "skip_lines='2-2'"),
        ([*SIX[:2], '",3,2', '",4,5', *SIX[4:]], "quote in line 4"),
        ([*SIX[:5], "f,6%,9"], "holds '6%' in line 7 of data.csv. A column"),
    ],
)
def test_the_error_names_the_odd_line(save, lines, words):
    with pytest.raises(fi.InputError, match=words):
        fi.fit_file(save(*lines), "y", "x")


def test_codes_that_are_no_numbers_keep_their_zeros(save):
    path = save(*with_x("250", "250.0", "V58.6", "250", "250.0", "V58.6"))
    assert fi.fit_file(path, "y", "x", categorical="x").rank == 3


def test_pounds_in_windows_text(save):
    path = save(*with_x(*(f"£{x}.00" for x in range(1, 7))))
    path.write_bytes(path.read_text("utf-8").encode("cp1252"))
    assert noting(path)[0].coef[1] == pytest.approx(SLOPE)


@pytest.mark.parametrize(
    "labels",
    [pa.array(list("aaabbb"), pa.string_view()), pa.array([2**63] * 3 + [5, 5, None], pa.uint64())],
)
def test_rare_types_of_arrow(labels):
    assert fi.fit(range(6), Y, absorb=labels, missing="drop").absorbed == {"factor1": 2}


def test_open_classes_are_no_negative_numbers(save):
    path = save(*with_x("50-", "55-", "60-", "50-", "55-", "60-"))
    assert fi.fit_file(path, "y", "x").names == ["Intercept", "x[T.55-]", "x[T.60-]"]


@pytest.mark.parametrize("seed", range(20))
def test_changes_in_single_precision_are_no_totals(save, seed):
    level = np.random.default_rng(seed).normal(6, 1, 150).round(1).astype("f4")
    rows = [f"a,{x:.9g},{y:.9g}" for x, y in zip(np.diff(level), level[1:], strict=True)]
    assert fi.fit_file(save(*rows), "y", "x").n == 149


def test_a_code_page_that_no_word_shows_is_named(save):
    path = save(*with_x(*"МЖМЖМЖ"))
    path.write_bytes(path.read_text("utf-8").encode("cp1251"))
    with pytest.warns(fi.InfluenceWarning, match="is read as cp1252"):
        fi.fit_file(path, "y", "x")
    assert fi.fit_file(path, "y", "x", encoding="cp1251").names[1] == "x[T.М]"
