import os

import numpy as np
import pytest
import tifffile

from lumimage.errors import InputError
from lumimage.io.frames.draft import draft_frame_table
from lumimage.io.frames.table import read_frames
from lumimage.model.findings import Findings
from lumimage.settings import Settings


def images(folder, *names):
    for name in names:
        tifffile.imwrite(folder / name, np.ones((6, 8), "u2"))


def read(folder, series="time", **frames):
    findings = Findings()
    return read_frames(folder, Settings(frames={"series": series, **frames}), findings)[0], findings


def with_table(folder, header, cells):
    images(folder, "a.tif", "b.tif")
    rows = [f"{name}.tif;0,05;{cell}\n" for name, cell in zip("ab", cells, strict=True)]
    (folder / "frames.csv").write_text(f"file;exposure_s;{header}\n" + "".join(rows), encoding="utf-8")
    return folder


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("time_s", ("0", "5400")),
        ("Elapsed time (min)", ("0", "90")),
        ("t / h", ("0", "1,5")),
        ("time", ("0 s", "1,5 hours")),
        ("Time [days]", ("0", "0,0625")),
        ("timestamp", ("1709251200", "1709256600")),
        ("timestamp", ("2024-02-29T23:00:00", "2024-03-01T00:30:00")),
        ("timestamp", ("2024-03-01T00:00:00Z", "2024-03-01T02:30:00+01:00")),
        ("Date/Time", ("01.02.2024 23:00:00", "02.02.2024 00:30:00")),
        ("Date;Time", ("2/13/2024;11:00:00 PM", "2/14/2024;12:30:00 AM")),
        ("Date;Time", ("01/02/2024;10:00:00,5", "01/02/2024;11:30:00,5")),
        ("date", ("29-Feb-2024 23:00:00", "01-Mar-2024 00:30:00")),
        ("time", ("2024:02:29 23:00:00", "2024:03:01 00:30:00")),
        ("time", ("Thu Feb 29 23:00:00 CET 2024", "Fri Mar  1 00:30:00 CET 2024")),
        ("time", ("00:00:00", "01:30:00")),
    ],
)
def test_times_in_any_unit_or_as_stamps(tmp_path, header, cells):
    frames, findings = read(with_table(tmp_path, header, cells))
    assert [frame.time_s for frame in frames] == [0, 5400]
    assert not findings.warnings


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (("01/02/2024 10:00:00", "01/03/2024 10:00:00"), "day and the month"),
        (("10:00", "10:30"), "hh:mm:ss"),
        (("0", "90"), "no unit"),
        (("2024-03-01 10:00:00", "soon"), "'soon' is not a date"),
        (("0 s", ""), "has no time"),
    ],
)
def test_an_unclear_time_stops_only_a_time_series(tmp_path, cells, cause):
    with_table(tmp_path, "time", cells)
    with pytest.raises(InputError, match=cause):
        read(tmp_path)
    assert read(tmp_path, series=None)[0][0].extra == {"time": cells[0]}


@pytest.mark.parametrize(
    ("pattern", "names"),
    [
        ("a_{time_min}min.tif", ("a_0min.tif", "a_1p5min.tif")),
        ("{timestamp}_*.tif", ("20230908_235900_a.tif", "20230909_000030_a.tif")),
        ("{date}_{time}_*.tif", ("20230908_235900_a.tif", "20230909_000030_a.tif")),
    ],
)
def test_times_from_file_names(tmp_path, pattern, names):
    images(tmp_path, *names)
    assert [frame.time_s for frame in read(tmp_path, pattern=pattern)[0]] == [0, 90]


def test_file_times_stand_in_unless_the_files_were_copied(tmp_path):
    with_table(tmp_path, "suns", "11")
    for name, moment in (("a.tif", 1.7e9), ("b.tif", 1.7e9 + 60)):
        os.utime(tmp_path / name, (moment, moment))
    frames, findings = read(tmp_path)
    assert [frame.time_s for frame in frames] == [0, 60]
    assert "last changed" in findings.assumptions[0]
    assert read(tmp_path, series=None)[0][0].time_s is None
    os.utime(tmp_path / "b.tif", (1.7e9, 1.7e9 + 0.002))
    with pytest.raises(InputError, match="probably copied"):
        read(tmp_path)


def test_a_draft_knows_blanks_illumination_frames_and_times(tmp_path):
    names = ["blank.tif", "blank_0.5sun.tif", "cell_illumination_1sun_2h.tif", "cell_1sun_5min.tif"]
    images(tmp_path, *names, "illumination.tif")
    columns = draft_frame_table(tmp_path, Settings())
    assert list(zip(columns["kind"], columns["suns"], columns["time_s"], strict=True)) == [
        ("blank", "?", ""),
        ("blank", "0.5", ""),
        ("signal", "1", "300"),
        ("signal", "1", "7200"),
        ("illumination", "", ""),
    ]


def test_a_blank_keeps_its_light_level(tmp_path):
    images(tmp_path, "blank_0.5sun.tif", "illumination_1sun.tif", "signal_1sun.tif")
    frames, findings = read(tmp_path, series=None, pattern="{kind}_{suns}sun.tif")
    assert [(f.kind, f.suns) for f in frames] == [("blank", 0.5), ("illumination", 1), ("signal", 1)]
    assert not findings.warnings
    assert "a blank" in read(tmp_path, series=None, pattern="*_{suns}sun.tif")[1].warnings[0].message
