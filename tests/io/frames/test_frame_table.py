import unicodedata

import numpy as np
import openpyxl
import pytest
import tifffile

import lumimage
from lumimage.errors import InputError
from lumimage.io.frames.table import NoFrameTable, read_frame_columns, read_frames
from lumimage.io.tables.csv_writer import write_csv
from lumimage.model.findings import Findings
from lumimage.settings import Settings

HEADER = ["file", "kind", "exposure_s", "voltage_V", "current_mA", "suns", "temperature_K"]
ROWS = [
    ["dark.tif", "dark", "0.0125", "", "", "", ""],
    ["run 1/é 1.tif", "signal", "0.0125", "0.6201", "-1.125", "1", "298.15"],
    ["b.tif", "", "0.0125", "0.55", "20.5", "1", "298.15"],
    ["c.tif", "signal", "0.0125", "0.65", "-30", "", "298.15"],
]
OTHER_UNITS = [
    [
        "File name",
        "KIND",
        "Exposure time (ms)",
        "Voltage [mV]",
        "Current / µA",
        "Illumination (suns)",
        "T (°C)",
    ],
    ["dark.tif", "Dark", "12.5", "-", "n/a", "", ""],
    ["run 1\\é 1.tif", "SIGNAL", "12.5", "620.1", "-1125", "1", "25"],
    [".\\B.TIF", "", "12500 us", "550", "20500", "1.0", "25"],
    ["c.tif", "signal", "12.5", "650", "-3E4", "", "25"],
]
EXPECTED = [
    ("dark.tif", "dark", 0.0125, None, None, None, None),
    ("é 1.tif", "signal", 0.0125, 0.6201, -0.001125, 1, 298.15),
    ("b.tif", "signal", 0.0125, 0.55, 0.0205, 1, 298.15),
    ("c.tif", "signal", 0.0125, 0.65, -0.03, None, 298.15),
]


def images(folder, *names, pages=1, level=1000):
    for name in names:
        (folder / name).parent.mkdir(exist_ok=True)
        ramp = np.arange(pages * 48, dtype="u2").reshape(pages, 6, 8)
        tifffile.imwrite(folder / name, np.squeeze(level + ramp), photometric="minisblack")


@pytest.fixture
def folder(tmp_path):
    for row, level in zip(ROWS, (100, 9000, 1500, 30000), strict=True):
        images(tmp_path, row[0], level=level)
    return tmp_path


def read(path, table=None, **frames):
    if table is not None:
        (path / "frames.csv").write_text(table, encoding="utf-8")
    findings = Findings()
    found, _ = read_frames(path, Settings(frames=frames), findings)
    return found, {notice.code: notice.message for notice in findings.warnings}


def described(frames):
    return [
        (
            unicodedata.normalize("NFC", f.source.path.name).lower(),
            f.kind,
            f.exposure_s,
            f.voltage_V,
            f.current_A,
            f.suns,
            f.temperature_K,
        )
        for f in frames
    ]


def joined(delimiter, rows=(HEADER, *ROWS), cell=str):
    return "".join(delimiter.join(map(cell, row)) + "\n" for row in rows)


def decimal_comma(cell):
    return cell if "tif" in cell.lower() else cell.replace(".", ",")


def quoted_if_spaced(cell):
    return f'"{cell}"' if " " in cell else cell


FORMS = {
    "plain": joined(",").encode(),
    "bom": joined(",").encode("utf-8-sig"),
    "utf-16 tabs": joined("\t").replace("\n", "\r\n").encode("utf-16"),
    "cp1252 semicolons": joined(";", OTHER_UNITS, decimal_comma).encode("cp1252"),
    "tabs and decimal commas": joined("\t", cell=decimal_comma).encode(),
    "quoted decimal commas": joined(",", cell=lambda cell: f'"{decimal_comma(cell)}"').encode(),
    "old mac": joined(",").replace("\n", "\r").encode(),
    "decomposed accents": unicodedata.normalize("NFD", joined(",")).encode(),
    "other units": joined(", ", OTHER_UNITS).encode(),
    "spaces": joined(" ", cell=quoted_if_spaced).encode(),
    "spaces and dashes": joined("   ", cell=lambda cell: quoted_if_spaced(cell) or "-").encode(),
    "left aligned": joined("", OTHER_UNITS, lambda cell: cell.ljust(22)).encode(),
    "right aligned": joined("", cell=lambda cell: cell.rjust(16)).encode(),
    "title and comments": (
        "EL file of cell 7, Monday\n# file, kind and voltage\n\n"
        + joined(",").replace("\nb.", "\n,,,\n# x.tif,signal\nb.")
    ).encode(),
    "commented header": ("# " + joined(",")).encode(),
    "restarted logger": joined(",", [HEADER, *ROWS[:2], HEADER, *ROWS[2:]]).encode(),
    "units row": joined(
        ",",
        [
            ["file", "kind", "exposure", "voltage", "current", "suns", "temperature"],
            ["", "", "s", "V", "mA", "", "K"],
            *ROWS,
        ],
    ).encode(),
    "trailing commas": joined(",", [HEADER, *([*row, ""] for row in ROWS)]).encode(),
    "workbook": None,
}


def save_form(folder, form):
    if FORMS[form]:
        (folder / "frames.csv").write_bytes(FORMS[form])
        return
    book = openpyxl.Workbook()
    for row in [["Cell 7"], [], HEADER, *([*r[:2], *(float(c) if c else None for c in r[2:])] for r in ROWS)]:
        book.active.append(row)
    book.save(folder / "frames.xlsx")


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_frames(folder, form):
    save_form(folder, form)
    frames, warnings = read(folder)
    assert (described(frames), warnings) == (EXPECTED, {})


def test_every_form_gives_the_same_maps(folder):
    maps = []
    for form in FORMS:
        (folder / "frames.csv").unlink(missing_ok=True)
        save_form(folder, form)
        overrides = {"sample.mask": "none", "sample.area_cm2": 1, "frames.current_sign": "extracted"}
        maps.append(
            lumimage.analyze(lumimage.open(folder, overrides=overrides), ["vint", "rs"]).maps.compute()
        )
    assert np.isfinite(maps[0]["vint"]).all()
    assert all(each.equals(maps[0]) for each in maps)


@pytest.mark.parametrize("form", ["cp1252 semicolons", "tabs and decimal commas", "left aligned", "workbook"])
def test_a_table_opened_for_editing_and_saved_gives_the_same_frames(folder, form):
    save_form(folder, form)
    write_csv(folder / "frames.csv", read_frame_columns(next(folder.glob("frames.*"))))
    assert described(read(folder)[0]) == EXPECTED


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("file,suns\nbb.tif,1", r"line 2: the file 'bb.tif' does not exist.*nearest name there is 'b.tif'"),
        ("name,suns\nb.tif,1", "line 1: there is no 'file' column"),
        ("b.tif,1\nc.tif,1", "no header with a 'file' column"),
        ("file,suns\n", "no rows"),
        ("file,suns\n,1", "line 2.*'file' cell is empty"),
        ("file,suns\nb.tif,one", "line 2.*'suns'.*'one' is not a number"),
        ("file,suns\nb.tif,-1", "line 2.*0 or more"),
        ("file,suns\nb.tif,?", "line 2.*draft"),
        ("file,kind\n\nb.tif,drak", "line 3.*'drak'.*signal, dark, flat"),
        ("file,page\nb.tif,1", "line 2.*no page 1.*count from 0"),
        ("file,page\nb.tif,0.5", "whole number"),
        ("file,exposure_s\nb.tif,0", "line 2.*above 0"),
        ("file,temperature_C\nb.tif,-300", "absolute zero"),
        ("file,voltage\nb.tif,620", r"no unit.*voltage \(V\)"),
        ("file,illumination\nb.tif,100", "no unit"),
        ("file,voltage (mA)\nb.tif,620", "cannot be converted to V"),
        ("file,exposure (ticks)\nb.tif,620", "cannot be converted to s"),
        ("file,votlage_V\nb.tif,0.6", "very like 'voltage_V'"),
        ("file,exposre_s\nb.tif,0.6", "very like 'exposure_s'"),
        ("file,knid\nb.tif,flat", "very like 'kind'"),
        ("file,voltage_V,voltage_mV\nb.tif,0.6,700", "both give the voltage"),
        ("file,voltage_V,suns\nb.tif,0,6,\nc.tif,1,", "line 2.*Decimal commas"),
        ("file voltage_V suns\nb.tif 1", "line 2.*write - in an empty one"),
        ('file,note\nb.tif,"open\nc.tif,x', "line 2.*never closed"),
    ],
)
def test_bad_tables_name_the_line_and_the_cause(folder, table, message):
    with pytest.raises(InputError, match=rf"frames\.csv.*{message}"):
        read(folder, table)


@pytest.mark.parametrize(
    "header", ["Set voltage (V)", "Shutter (ms)", "V", "sums", "Laser power (mW/cm2)", "T"]
)
def test_a_column_that_may_be_a_missing_condition_is_warned_of(folder, header):
    frames, warnings = read(folder, f"file,{header}\nb.tif,5")
    assert header in warnings["unused-column"]
    assert frames[0].extra == {header: "5"}


def test_unknown_columns_are_carried_along_quietly(folder):
    extra = {
        "Set voltage (V)": "0.6",
        "Time (s)": "5",
        "Stage x (mm)": "2",
        "setpoint": "a",
        "operator": "Zoë",
    }
    frames, warnings = read(
        folder, f"file,voltage_V,exposure_s,{','.join(extra)}\nb.tif,0.61,1,{','.join(extra.values())}"
    )
    assert (frames[0].voltage_V, frames[0].extra, frames[0].row, warnings) == (0.61, extra, 2, {})


@pytest.mark.parametrize(
    ("table", "code"),
    [
        ("Temperature (K),320\nfile,suns\nb.tif,1", "unused-column"),
        ("file,suns\nb.tif,1\nb.tif,2", "repeated-file"),
        ("file,voltage_V,suns\nb.tif,0.5,1\nc.tif,0.6,1\ndark.tif,0.", "short-row"),
    ],
)
def test_likely_slips_are_warned_of(folder, table, code):
    assert list(read(folder, table)[1]) == [code]


def test_other_quantities(folder):
    frames, warnings = read(
        folder, "file,type,J (A/m²),Energy (eV),point,Irradiance (W/m2)\nb.tif,flat,350,1.24,p1,500"
    )
    frame = frames[0]
    assert (frame.kind, frame.current_mA_cm2, frame.current_A, frame.point, frame.suns) == (
        "flat",
        35,
        None,
        "p1",
        0.5,
    )
    assert frame.wavelength_nm == pytest.approx(999.873, abs=1e-3)
    assert list(warnings) == ["suns-from-power"]


def test_a_file_named_like_a_comment_is_a_row(folder):
    images(folder, "#3.tif")
    frames, _ = read(folder, "file,suns\n#3.tif,1\n#b.tif,1")
    assert [frame.source.path.name for frame in frames] == ["#3.tif"]


def test_a_file_name_does_not_set_the_decimal_mark(folder):
    images(folder, "0.62V.tif")
    frames, _ = read(folder, "file;voltage_V;suns\n0.62V.tif;0,62;1,000")
    assert frames[0].suns == 1


def test_stacks(folder):
    images(folder, "stack.tif", pages=3)
    frames, _ = read(folder, "file,page,kind\nstack.tif,2,dark\nstack.tif,,")
    assert [frame.page for frame in frames] == [2, 0, 1, 2]
    assert len({id(frame.source) for frame in frames}) == 1
    with pytest.raises(InputError, match=r"line 3.*Add a 'page' column"):
        read(folder, "file,suns\nstack.tif,1\nstack.tif,2")
    assert [(frame.kind, frame.point) for frame in read(folder / "stack.tif")[0]] == [
        ("signal", n) for n in "012"
    ]


def test_headers_fill_gaps_and_the_table_wins_with_a_warning(tmp_path):
    for name in "abc":
        (tmp_path / f"{name}.txt").write_text("Exposure (ms): 50\n700,1\n710,2\n720,3", encoding="utf-8")
    frames, warnings = read(tmp_path, "file,exposure_s\na.txt,\nb.txt,0.0501\nc.txt,0.5")
    assert [frame.exposure_s for frame in frames] == [0.05, 0.0501, 0.5]
    assert warnings["header-mismatch"].startswith(
        "c.txt (row 4 of the frame table) is given exposure_s = 0.5"
    )


def test_a_table_kept_elsewhere_names_files_in_the_folder(folder, tmp_path_factory):
    (table := tmp_path_factory.mktemp("other") / "log.txt").write_bytes(FORMS["plain"])
    frames, tables = read_frames(folder, Settings(frames={"table": str(table)}), Findings())
    assert (described(frames), tables) == (EXPECTED, [table])


def test_a_pattern_reads_names_in_natural_order_and_skips_litter(tmp_path):
    images(tmp_path, "é 10_5ms_620mV.tif", "é 9_12p5ms_-100mV.TIF", "other.tif")
    for litter in ("Thumbs.db", "._é 9_5ms_1mV.tif", "notes.txt"):
        (tmp_path / litter).write_bytes(b"\0\5")
    frames, warnings = read(tmp_path, pattern="*{exposure_ms}ms_{voltage_mV}mV.tif")
    assert [(frame.exposure_s, frame.voltage_V) for frame in frames] == [(0.0125, -0.1), (0.005, 0.62)]
    assert "left out: other.tif." in warnings["unmatched-files"]
    lone, _ = read(tmp_path / "é 10_5ms_620mV.tif", pattern="*_{voltage_mV}mV.tif")
    assert lone[0].voltage_V == 0.62


def test_a_pattern_reaches_into_folders(folder):
    frames, _ = read(folder, pattern="{run}/* {suns}.tif")
    assert [(frame.suns, frame.extra) for frame in frames] == [(1, {"run": "run 1"})]


@pytest.mark.parametrize(
    ("pattern", "message"), [("{suns}.png", "matches none.*'b.tif'"), ("{suns.tif", "brace")]
)
def test_bad_patterns(folder, pattern, message):
    with pytest.raises(InputError, match=message):
        read(folder, pattern=pattern)


def test_a_folder_with_no_table(tmp_path):
    with pytest.raises(InputError, match="no data files"):
        read(tmp_path)
    images(tmp_path, "a.tif")
    assert len(read(tmp_path)[0]) == 1
    images(tmp_path, "b.tif")
    with pytest.raises(NoFrameTable, match="lumimage init"):
        read(tmp_path)


def test_files_that_state_their_conditions_need_no_table(tmp_path):
    for name, suns in (("10.txt", 1), ("9.txt", 0.5)):
        text = (
            f"LuQY (%)\t0.5\nLaser intensity (suns)\t{suns}\nWavelength (nm)\tCounts\n700\t1\n710\t2\n720\t3"
        )
        (tmp_path / name).write_text(text, encoding="utf-8")
    assert [frame.suns for frame in read(tmp_path)[0]] == [0.5, 1]
