import csv

import numpy as np
import pytest
from hypothesis import given, strategies as st

from lumimage.io.frames.table import read_frame_columns
from lumimage.io.tables.csv_writer import cell_text, original_text, write_csv


def test_numbers_keep_their_digits_and_gaps_are_empty(tmp_path):
    write_csv(
        tmp_path / "a.csv",
        {"a": np.array([0.1 + 0.2, np.nan]), "b": [np.float32(-0.1), None], "n": np.arange(2)},
    )
    assert (tmp_path / "a.csv").read_bytes() == b"a,b,n\n0.30000000000000004,-0.1,0\n,,1\n"


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "-0.5V.tif", "'=1"])
def test_text_stays_text_in_a_spreadsheet(tmp_path, text):
    write_csv(tmp_path / "a.csv", {"file": ["a.tif"], "=note": [text]})
    with (tmp_path / "a.csv").open(encoding="utf-8", newline="") as file:
        assert list(csv.reader(file)) == [["file", "'=note"], ["a.tif", f"'{text}"]]
    assert read_frame_columns(tmp_path / "a.csv") == {"file": ["a.tif"], "=note": [text]}


def test_awkward_text_round_trips(tmp_path):
    columns = {"file": ["é, 1.tif", "b;c.tif"], "voltage_V": ["-0.5", ""], "note": ['say "Ω"', "two\nlines"]}
    write_csv(tmp_path / "a.csv", columns)
    assert read_frame_columns(tmp_path / "a.csv") == columns


@given(st.text("'=+-@ \t1a."))
def test_neutralising_can_always_be_undone(text):
    assert original_text(cell_text(text)) == text
