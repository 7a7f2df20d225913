"""The text of Stata, SPSS and SAS files comes out as it was written."""

from functools import partial

import pandas as pd
import pyreadstat
import pytest

import fastinfl as fi

TABLE = pd.DataFrame({"x": [1.0, 2, 3, 4, 5, 6], "y": [1.0, 3, 2, 5, 4, 9]})
WRITERS = {
    "12.dta": partial(pyreadstat.write_dta, version=12),
    "13.dta": partial(pyreadstat.write_dta, version=13),
    "15.dta": partial(pyreadstat.write_dta, version=15),
    "a.sav": pyreadstat.write_sav,
    "5.xpt": partial(pyreadstat.write_xport, file_format_version=5),
    "8.xpt": pyreadstat.write_xport,
}


def write(path, raw, place="cell"):
    """A file with these very bytes in one place. The writers know UTF-8 alone."""
    mark = "Q" * len(raw)
    table, options = TABLE.assign(g=["A"] * 3 + [mark if place == "cell" else "B"] * 3), {}
    if place == "name":
        table = table.rename(columns={"x": mark})
    elif place == "column label":
        options = {"column_labels": {"x": mark}}
    elif place == "value label":
        table["g"] = [1, 1, 1, 2, 2, 2]
        options = {"variable_value_labels": {"g": {1: "A", 2: mark}}}
    WRITERS[path.name](table, path, **options)
    path.write_bytes(path.read_bytes().replace(mark.encode(), raw))
    return path


def names(path, **options):
    return fi.fit_file(path, "y", **options).names[1:]


@pytest.mark.parametrize("file", ["15.dta", "a.sav", "5.xpt", "8.xpt"])
@pytest.mark.parametrize("text", ["São Paulo", "Ávila", "Città", "東京"])
def test_utf8_needs_no_option(tmp_path, file, text):
    assert names(write(tmp_path / file, text.encode())) == ["x", f"g[T.{text}]"]


@pytest.mark.parametrize("file", ["12.dta", "13.dta"])
@pytest.mark.parametrize("place", ["cell", "value label"])
@pytest.mark.parametrize(("encoding", "given"), [("utf-8", "utf-8"), ("cp1252", None)])
def test_old_stata_declares_no_encoding(tmp_path, file, place, encoding, given):
    path = write(tmp_path / file, "Œil café".encode(encoding), place)
    assert names(path, encoding=given)[1] == "g[T.Œil café]"


@pytest.mark.parametrize("version", [117, 118])
def test_long_strings_of_stata(tmp_path, version):
    table = TABLE.assign(g=["A"] * 3 + ["São 東京"] * 3)
    table.to_stata(tmp_path / "a.dta", version=version, convert_strl=["g"], write_index=False)
    assert names(tmp_path / "a.dta") == ["x", "g[T.São 東京]"]


@pytest.mark.parametrize("file", WRITERS)
@pytest.mark.parametrize(
    ("encoding", "text"),
    [("latin-1", "Bogotá"), ("cp1251", "Москва"), ("u8", "Città")],
)
def test_an_encoding_by_a_name_of_pythons(tmp_path, file, encoding, text):
    path = write(tmp_path / file, text.encode(encoding))
    assert names(path, encoding=encoding) == ["x", f"g[T.{text}]"]


@pytest.mark.parametrize("file", ["12.dta", "15.dta", "8.xpt"])
def test_names_of_columns(tmp_path, file):
    path = write(tmp_path / file, "длина".encode("cp1251"), "name")
    assert names(path, encoding="cp1251") == ["длина", "g[T.B]"]


@pytest.mark.parametrize("file", WRITERS)
def test_a_wrong_encoding_is_an_error(tmp_path, file):
    path = write(tmp_path / file, "São Paulo".encode("latin-1"))
    with pytest.raises(fi.InputError, match="pass its encoding"):
        names(path, encoding="utf-8")
    with pytest.raises(fi.InputError, match="Unknown encoding"):
        names(path, encoding="western")


def test_a_declared_code_page(tmp_path):
    path = write(tmp_path / "a.sav", "Москва".encode("cp1251"))
    utf8, cyrillic = (page.to_bytes(4, "little") for page in (65001, 1251))
    data = path.read_bytes().replace(utf8, cyrillic)
    path.write_bytes(data.replace(b"\5\0\0\0UTF-8", b"\14\0\0\0WINDOWS-1251"))
    assert names(path) == ["x", "g[T.Москва]"]


@pytest.mark.parametrize("file", ["15.dta", "a.sav", "5.xpt"])
@pytest.mark.parametrize("place", ["cell", "column label"])
def test_text_that_is_not_as_declared(tmp_path, file, place):
    path = write(tmp_path / file, b"S\xe3o Paulo", place)
    with pytest.raises(fi.InputError, match="pass its encoding"):
        names(path)
    assert names(path, encoding="cp1252")[1] == ("g[T.São Paulo]" if place == "cell" else "g[T.B]")
