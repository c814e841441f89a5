import errno
import gc

import numpy as np
import pandas as pd
import pytest
from openpyxl import load_workbook

from stochroute import InputError
from stochroute.io.tables import TABLE_FORMATS, read_table, write_table

IDS = ["007", "=1+1", "-12#0", "-12", "@home", "'=quoted", "NA", 'a,"b";c', "1e5", "Süd"]
FRAME = pd.DataFrame({"id": IDS, "speed_kph": np.linspace(-1.5, 7.5, len(IDS))})


@pytest.mark.parametrize("ending", TABLE_FORMATS)
def test_what_is_written_reads_back(tmp_path, ending):
    write_table(FRAME, tmp_path / f"a{ending}")
    table = read_table(tmp_path / f"a{ending}")
    assert table.text(table.require("id")).tolist() == IDS
    assert table.numbers(table.require("speed_kph")).tolist() == FRAME.speed_kph.tolist()


def test_text_never_becomes_a_formula(tmp_path):
    write_table(FRAME, tmp_path / "a.csv")
    assert "\n'=1+1,-0.5\n" in (tmp_path / "a.csv").read_text(encoding="utf-8")
    write_table(FRAME, tmp_path / "a.xlsx")
    assert {cell.data_type for cell in load_workbook(tmp_path / "a.xlsx").active["A"]} == {"s"}


def test_the_same_table_gives_the_same_archive(tmp_path):
    for name in ("a.csv.gz", "b.csv.gz"):
        write_table(FRAME, tmp_path / name)
    assert (tmp_path / "a.csv.gz").read_bytes() == (tmp_path / "b.csv.gz").read_bytes()


def test_a_full_disk_leaves_the_earlier_file(tmp_path, monkeypatch):
    def fill_up(self, stream, **options):
        stream.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "a.csv").write_text("earlier")
    monkeypatch.setattr(pd.DataFrame, "to_csv", fill_up)
    with pytest.raises(InputError, match="No space left"):
        write_table(FRAME, tmp_path / "a.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_sumo_ids_join_in_pandas_while_formulas_stay_inert(tmp_path):
    ids = ["-12#0", "-E3", "-4.25#1-AddedOnRampEdge", "-5_-1_-2", "-12#0 13 -14"]
    formulas = ["-2+3", "-SUM(A1)", "-a|b!c", "-1\n=2", "+A1", "@A1", "\t=1"]
    write_table(pd.DataFrame({"id": ids + formulas}), tmp_path / "a.csv")
    assert pd.read_csv(tmp_path / "a.csv").id.tolist() == ids + ["'" + text for text in formulas]


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("rows", [5, 5000])  # the workbook fails, or already its sheet
def test_a_full_disk_under_a_workbook_gives_one_clear_error(tmp_path, rows):
    resource = pytest.importorskip("resource")
    (path := tmp_path / "a.xlsx").write_text("earlier")
    write_table(pd.DataFrame({"a": [1]}), tmp_path / "imports.xlsx")
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (3000, usual[1]))
    try:
        with pytest.raises(InputError, match=r"Cannot write.*free space"):
            write_table(pd.DataFrame({"a": range(rows)}), path)
        gc.collect()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert path.read_text() == "earlier"
