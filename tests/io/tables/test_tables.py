from pathlib import Path

import numpy as np
import openpyxl
import pytest

from lumimage.errors import InputError
from lumimage.io.tables.reader import read_table


@pytest.fixture
def table(tmp_path):
    def read(text):
        (path := tmp_path / "t.txt").write_text(text, encoding="utf-8")
        return read_table(path)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "Wavelength (nm),Power (mW)\n700.5,1.25\n710,-2\n1200,30\n",
        "Wavelength (nm);Power (mW)\n700,5;1,25\n710;-2\n1200;30",
        "Wavelength (nm)\tPower (mW)\n700,5\t1,250\n710\t−2\n1200\t30\n",
        "Wavelength (nm) Power (mW)\n700,5 1,25\n710 -2\n1200 30\n",
        "  WAVELENGTH [NM]   POWER [W]\n  7.005E+2   1.25e-3\n  710   -.002\n  1200   0.03\n",
        'Wavelength (nm),Power (mW)\n"700,5","1,25"\n710,-2\n"1.200,0",30\n',
        "# wavelength_um power_mW\n0.7005 1.25\n0.71 -2\n1.2 30\n",
        "Lamp 17, 2024\nArea,5\n\nWavelength,Power\nnm,mW\n-----\n"
        "700.5,1.25\n# note, 3\n,\n710,-2\n1200,30\nEnd of data\n",
        "sep=;\nWavelength (nm);Power (mW);\n# calibrated; twice\n700.5;1.25;\n710;-2;\n1200;30;\n",
        "Wavelength (nm)\tPower (mW)\n3\n700.5\t1.25\n710\t-2\n1200\t30\n",
        "Name,Wavelength (nm),Power (mW),Remark\na,700.5,1.25,\nb,710,-2,odd\nc,1200,30,\n",
        "Label1:\tWavelength\t[nm]\nLabel2:\tPower\t[mW]\n**Data**\n700.5\t1.25\n710\t-2\n1200\t30\n",
    ],
)
def test_every_form_gives_the_same_numbers(table, text):
    found = table(text)
    assert found.numbers(found.find("wavelength"), "nm").tolist() == [700.5, 710, 1200]
    assert found.numbers(found.find("power"), "mW").tolist() == [1.25, -2, 30]
    assert np.array_equal(found.matrix([1]).ravel(), found.numbers(1))


def test_lines_above_the_table_are_kept_and_read(table):
    found = table(
        "[Sample]\nCell area:\t3,96\t[cm²]\n  Exc : 639.2 nm\nT (°C)\t20\t30\nDate:\t24/06/21\n\n"
        "0.1\t5\n0.2\t6\n0.3\t7\n"
    )
    assert [header.text for header in found.headers] == ["", ""]
    assert [row.line for row in found.rows] == [7, 8, 9]
    assert found.stated("cell area", unit="mm2") == [396]
    assert found.stated("exc", unit="um") == [0.6392]
    assert found.stated("t", unit="K") == [293.15, 303.15]
    assert found.stated("absent") == []


def test_a_counters_settings_are_not_counts(table):
    found = table(
        "#channels per curve\n4\n#display curve no.\n0\t\n#ns/bin\n0.2500\t\n#counts\n9\t\n5\t\n3\t\n1\t\n"
    )
    assert found.numbers(0).tolist() == [9, 5, 3, 1]
    assert found.preamble[-2].cells == ["0.2500"]


def test_units_may_stand_in_the_cells(table):
    found = table("voltage,current\n0.5 V,1 mA\n600 mV,2mA\n")
    assert (found.numbers(0, "V").tolist(), found.numbers(1, "A").tolist()) == ([0.5, 0.6], [0.001, 0.002])


def test_an_empty_column_is_named(table):
    with pytest.raises(InputError, match=r"line 2: in column 'y', the value is missing"):
        table("x,y\n0.0,\n0.2,\n").numbers(1)


def test_a_missing_unit_is_asked_for_unless_the_caller_knows_it(table):
    found = table("voltage,current\n0.5,1\n0.6,2\n")
    assert found.numbers(0, "mV", assume="V").tolist() == [500, 600]
    with pytest.raises(InputError, match=r"no unit.*voltage \(V\)"):
        found.numbers(0, "V")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x (V)\ty\n1,500\t2\n2,500\t3\n", "line 2.*could be a decimal number or 1500"),
        ("x (V);y\n1.500;2\n2.500;3\n", "line 2.*could be a decimal number or 1500"),
        ("x (V);y\n0,5;2\n1.500;3\n", "line 3.*could be"),
        ("x (V),y\n1,2\nERROR\n3,4\n", "line 3.*not a number"),
        ("x (V),y\n7O0,2\n2,3\n3,4\n", "line 2"),
        ("x (V),y\n#DIV/0!,2\n2,3\n3,4\n", "line 2.*not a number"),
        ("x (V),y\n,2\n2,3\n3,4\n", "line 2.*missing"),
        ("x (V),y\n1,2\n2,3\nnan,4\n", "line 4.*missing"),
        ("x (V),y\n1,2\n2,5,3\n3,4\n", "line 3.*3 cells.*Decimal commas"),
        ("x (V),y\n1,2\n1e999,3\n", "line 3.*not a number"),
        ("x (mA),y\n1,2\n2,3\n", "cannot be converted to V"),
        ("only words\n", "no table of numbers"),
        ("", "no table of numbers"),
    ],
)
def test_what_is_unclear_gets_a_message(table, text, message):
    with pytest.raises(InputError, match=rf"t\.txt.*{message}"):
        table(text).numbers(0, "V")


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_the_sheet_with_the_table_is_found(tmp_path):
    data = [[], [None, "Wavelength (nm)", "A (%)"], [None, 1.125, 5], [None, 2, "6"], [None, 3, 7]]
    found = read_table(workbook(tmp_path / "a.xlsx", cover=[["Lamp", 17]], data=data))
    assert found.numbers(found.find("wavelength"), "nm").tolist() == [1.125, 2, 3]
    assert found.numbers(found.find("a"), "1").tolist() == [0.05, 0.06, 0.07]
    with pytest.raises(InputError, match="'one', 'two' each hold a table"):
        read_table(workbook(tmp_path / "b.xlsx", one=data, two=data))


def test_a_formula_is_neither_run_nor_taken_as_empty(tmp_path):
    path = workbook(tmp_path / "a.xlsx", data=[["x", "y"], [1, 2], [2, "=B2*2"], [3, 4]])
    with pytest.raises(InputError, match=r"line 3.*formula with no stored result"):
        read_table(path).numbers(1, blanks=True)


OLD_WORKBOOK = Path(__file__).with_name("simulated.xls")


def test_an_old_workbook_gives_its_visible_table():
    found = read_table(OLD_WORKBOOK)
    assert found.numbers(0, "nm").tolist() == [700, 710.5, 720]
    assert found.numbers(1, "1").tolist() == [0.9, 0.125, 0.05]
    assert found.texts(2)[1] == "2024-03-01 12:02:00"


@pytest.mark.parametrize("kept", [4, 100, 600, 2500, 5000])
def test_an_old_workbook_that_is_cut_off_is_refused(tmp_path, kept):
    (path := tmp_path / "a.xls").write_bytes(OLD_WORKBOOK.read_bytes()[:kept])
    with pytest.raises(InputError, match=r"a\.xls is cut off"):
        read_table(path)


def test_an_oversized_old_workbook_is_refused(monkeypatch):
    monkeypatch.setattr("lumimage.io.tables.workbook.MAX_CELLS", 10)
    with pytest.raises(InputError, match=r"simulated\.xls is over the limit"):
        read_table(OLD_WORKBOOK)


@pytest.mark.parametrize(
    ("saved", "opened"),
    [("cp1252", "cp932"), ("utf-8", "cp932"), ("cp1252", "utf-8"), ("utf-8", "gbk"), ("cp1252", "cp437")],
)
@pytest.mark.parametrize(
    ("unit", "wanted", "value"), [("µW/(cm² nm)", "W/(m2 nm)", 0.01), ("°C", "K", 274.15)]
)
def test_a_unit_survives_the_wrong_code_page(table, saved, opened, unit, wanted, value):
    found = table(f"x,y ({unit.encode(saved).decode(opened, 'replace')})\n1,1\n2,1\n")
    assert found.numbers(1, wanted).tolist() == [value] * 2
    assert list(found.notes) == ["garbled-unit"]
    assert not table(f"x,y ({unit})\n1,1\n2,1\n").notes


@pytest.mark.parametrize(
    ("name", "shape", "first"),
    [
        ("iv/32_14.lgt", (86, 4), -0.104462),
        ("iv/32_14.jv", (49, 3), 0.001518726),
        ("jsc-voc/JscVoc_SAMPLE_c2_Values.txt", (231, 3), 0.8451),
        ("trpl/522.dat", (1126, 2), 0),
        ("trpl/07-Si6505_10kHz-ND1-0.40uW-300s.trpl.dat", (32768, 1), 0),
    ],
)
def test_real_instrument_files(shared, name, shape, first):
    found = read_table(shared / "measured" / name)
    assert (len(found.rows), len(found.headers)) == shape
    assert found.numbers(0)[0] == first
