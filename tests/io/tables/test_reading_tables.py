import bz2
import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest
from openpyxl import Workbook

from stochroute import InputError, limits
from stochroute.io.tables import read_table

CLEAN = "id,length_m,name\n007,1234.5,Süd\nNA,0.25,Rue d'Été\n"
KNOWN = ("id", "length_m", "name")
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, **options):
    path = tmp_path / "mes données.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table(path, **{"known": KNOWN} | options)


def assert_clean(table):
    assert table.text(table.require("id")).tolist() == ["007", "NA"]
    assert table.numbers(table.require("length_m")).tolist() == [1234.5, 0.25]
    assert table.text(table.require("name")).tolist() == ["Süd", "Rue d'Été"]


SPELLINGS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("ü", "u\u0308"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": SEMICOLONS,
    "thousands points": SEMICOLONS.replace("1234", "1.234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "excel's hint": "sep=;\n" + SEMICOLONS,
    "titles with commas": "Loops, March, 2026\nBy A, B, C\n\n" + SEMICOLONS,
    "other headers": CLEAN.replace("id,length_m,name", " ID , Length (m),NAME"),
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "units row": CLEAN.replace("length_m,name\n", "length,name\n,[m],\n"),
    "joined files": CLEAN.replace("NA,", "id,length_m,name\nNA,"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "bzip2": bz2.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_an_ordinary_file_reads_like_a_clean_one(tmp_path, spelling):
    assert_clean(read(tmp_path, SPELLINGS[spelling]))


def test_a_workbook_with_a_cover_sheet_and_padded_ids(tmp_path):
    book = Workbook()
    book.active.append(["About this report"])
    sheet = book.create_sheet("data")
    for row in (["Lengths"], [], KNOWN, [7, 1234.5, "Süd"], ["NA", 0.25, "Rue d'Été"]):
        sheet.append(row)
    sheet["A4"].number_format = "000"
    book.save(tmp_path / "a.xlsx")
    assert_clean(read_table(tmp_path / "a.xlsx", known=KNOWN))

    book.copy_worksheet(sheet)
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="several sheets"):
        read_table(tmp_path / "a.xlsx", known=KNOWN)


def test_a_zipped_table(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", CLEAN)
    assert_clean(read_table(tmp_path / "a.zip"))


def test_a_frame_gives_its_index_and_whole_ids():
    table = read_table(pd.DataFrame({"id": [7.0, np.nan], "x": [1, 2]}).set_index("x"))
    assert table.headers == ("x", "id")
    assert table.text(1).tolist() == ["7", ""]


def test_numbers_without_a_header(tmp_path):
    table = read(tmp_path, "  2.5e+002  2.0\n  3.5e+002  3.0\n")
    assert table.headers == ("", "")
    assert table.numbers(0).tolist() == [250, 350]


def test_a_doubtful_mark_is_settled_by_other_cells_or_by_the_user(tmp_path):
    with pytest.raises(InputError, match=r"row 2.*'1,234'.*--decimal"):
        read(tmp_path, "id;length_m\na;1,234\n").numbers(1)
    assert read(tmp_path, "id;length_m\na;1,234\n", decimal=".").numbers(1) == 1234
    assert read(tmp_path, "id;length_m;x\na;1,234;0,5\n").numbers(1) == 1.234
    assert read(tmp_path, "id;length_m;x\na;1.234;0,5\n").numbers(1) == 1234


def test_a_bad_cell_is_named_or_coerced(tmp_path):
    table = read(tmp_path, "Title\n\nid,length_m\na,n/a\nb,12 m\nc,3\n")
    with pytest.raises(InputError, match="row 5, column 'length_m': '12 m' is not a number"):
        table.numbers(1)
    np.testing.assert_array_equal(table.numbers(1, errors="coerce"), [np.nan, np.nan, 3])


def test_a_row_with_too_many_cells_is_refused_or_marked(tmp_path):
    text = "id,length_m\n" + "a,1\n" * 200 + "b,1,5\n"
    with pytest.raises(InputError, match="row 202 has more cells"):
        read(tmp_path, text)
    assert np.flatnonzero(read(tmp_path, text, keep_overlong=True).overlong).tolist() == [200]


def test_another_code_page_must_be_named(tmp_path):
    content = "id,name\n1,Москва\n".encode("cp1251")
    with pytest.raises(InputError, match="--encoding"):
        read(tmp_path, content)
    assert read(tmp_path, content, encoding="cp1251").text(1) == ["Москва"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"\x01\x02\x00\x03binary", "not a table"),
        (b'id,name\n1,"open\n2,b\n', "quotation mark"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "truncated"),
        (b"PK\x03\x04 and no more", "not a readable xlsx"),
        (b"PAR1 and no more", "not a readable Parquet"),
        (b"\xd0\xcf\x11\xe0", "old or encrypted"),
    ],
)
def test_a_broken_file_is_refused_with_its_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content)


def test_limits_count_what_is_unpacked(tmp_path, monkeypatch):
    text = "id,name\n" + "1,a\n" * 5000
    monkeypatch.setattr(limits, "MAX_TABLE_CELLS", 9000)
    with pytest.raises(InputError, match=r"cells in .* over the limit"):
        read(tmp_path, text)
    monkeypatch.setattr(limits, "MAX_TABLE_BYTES", 10_000)
    with pytest.raises(InputError, match=r"bytes in .* over the limit"):
        read(tmp_path, gzip.compress(text.encode(), mtime=0))
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", text)
    with pytest.raises(InputError, match="unpacked bytes"):
        read_table(tmp_path / "a.zip")


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("本町", "cp932"), ("下り", "cp932"), ("国道1号", "cp932"), ("東京IC", "cp932"),
        ("さいたま", "cp932"), ("Köln", "cp850"), ("Zürich", "mac_roman"), ("Wrocław", "cp1250"),
    ],
)  # fmt: skip
def test_a_code_page_that_passes_for_western_is_not_misread(tmp_path, name, encoding):
    content = f"id,name\n1,{name}\n".encode(encoding)
    with pytest.raises(InputError, match="--encoding"):
        read(tmp_path, content)
    assert read(tmp_path, content, encoding=encoding).text(1) == [name]


@pytest.mark.parametrize(
    "name",
    ["Šiška", "“I-5”", "„Süd“", "år", "d\u2019Ivry", "Nord–Süd", "Cœur", "m³", "5 €", "Größe"],
)
def test_western_signs_are_not_taken_for_another_code_page(tmp_path, name):
    assert read(tmp_path, f"id,name\n1,{name}\n".encode("cp1252")).text(1) == [name]


def test_a_workbook_expands_no_entity(tmp_path):
    pd.DataFrame({"id": ["MARK"]}).to_excel(tmp_path / "a.xlsx", index=False)
    with (
        zipfile.ZipFile(tmp_path / "a.xlsx") as plain,
        zipfile.ZipFile(tmp_path / "b.xlsx", "w") as changed,
    ):
        for name in plain.namelist():
            text = plain.read(name)
            if b"MARK" in text:
                text = b'<!DOCTYPE x [<!ENTITY a "b">]>' + text.split(b"?>")[-1]
            changed.writestr(name, text.replace(b"MARK", b"&a;"))
    with pytest.raises(InputError, match="not a readable xlsx"):
        read_table(tmp_path / "b.xlsx")
