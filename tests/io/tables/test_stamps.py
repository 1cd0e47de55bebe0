import time
from datetime import UTC, datetime, time as clock, timedelta

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings, strategies as st

import lumimage
from lumimage.io.frames.meter_log import read_log
from lumimage.io.tables.stamps import on_day_of, seconds_from_stamps


@pytest.fixture
def berlin(monkeypatch):
    if not hasattr(time, "tzset"):
        pytest.skip("Windows cannot change the zone of a running program")
    monkeypatch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
    time.tzset()
    yield
    monkeypatch.undo()
    time.tzset()


def steps(*stamps, **options):
    return np.diff(seconds_from_stamps(stamps, **options)).tolist()


@pytest.mark.parametrize(
    ("first", "second", "step"),
    [
        ("23/05/07 23:59:40", "23/05/08 00:00:10", 30),
        ("07.05.23 23:59:40", "08.05.23 00:00:10", 30),
        ("05/07/23 23:59:40", "05/08/23 00:00:10", 30),
        ("23-12-31 23:59:40", "24-01-01 00:00:10", 30),
        ("14/05/23 10:00:00", "15/05/23 11:00:00", 90000),
        ("2023-03-26 01:59:45 CET", "2023-03-26 03:00:15 CEST", 30),
        ("Sun Oct 29 02:59:45 CEST 2023", "Sun Oct 29 02:00:15 CET 2023", 30),
        ("2023-03-26 00:59:45 GMT", "2023-03-26 02:00:15 BST", 30),
        ("11/05/2023 01:59:45 AM EDT", "11/05/2023 01:00:15 AM EST", 30),
        ("2023-05-07 12:00:00,25", "2023-05-07 12:00:00:750", 0.5),
        ("12:00:00:250", "12:00:01.000", 0.75),
        ("23:00:00", "1 day, 1:00:00", 7200),
        ("0 days 23:00:00", "1.01:00:00", 7200),
        ("23:00:00", "49:00:00", 93600),
    ],
)
def test_steps_between_stamps(first, second, step):
    assert steps(first, second) == [step]


@settings(max_examples=30)
@given(
    st.dates(datetime(2013, 1, 1).date(), datetime(2035, 1, 1).date()),
    st.sampled_from(["%y/%m/%d", "%d/%m/%y", "%m/%d/%y", "%d.%m.%y", "%d/%m/%Y", "%m-%d-%Y"]),
)
def test_a_series_over_midnight_never_jumps(day, form):
    assert steps(f"{day:{form}} 23:59:50", f"{day + timedelta(1):{form}} 00:00:10") == [20]


def test_an_open_order_is_asked_for_or_taken_from_the_frames():
    daily = ("01/02/24 10:00:00", "02/02/24 10:00:00")
    with pytest.raises(ValueError, match=r"frames\.date_order"):
        steps(*daily)
    assert steps(*daily, order="dmy") == [86400]
    for moment in (datetime(2024, 2, 1, 10), datetime(2024, 1, 2, 10), datetime(2001, 2, 24, 10)):
        assert seconds_from_stamps(daily[:1], near=moment.timestamp() + 99)[0] == moment.timestamp()


def test_a_change_to_an_unknown_zone_is_refused():
    with pytest.raises(ValueError, match="'XYZ' is not known"):
        steps("2023-03-26 01:59:45 CET", "2023-03-26 03:00:15 XYZ")


@pytest.mark.parametrize(
    "stamps",
    [
        ("2023-03-26 01:20:00", "2023-03-26 03:00:00", "2023-03-26 03:40:00"),
        ("2023-10-29 02:30:00", "2023-10-29 02:10:00", "2023-10-29 02:50:00"),
        ("2023-03-26 01:50:00", "2023-03-26 02:30:00", "2023-03-26 03:10:00"),
    ],
    ids=["spring", "autumn", "a clock that ignores summer time"],
)
def test_changes_of_the_local_clock(berlin, stamps):
    assert steps(*stamps) == [2400, 2400]


@pytest.mark.parametrize(("day", "hour"), [((2023, 3, 26), 13), ((2023, 10, 29), 14)])
def test_times_of_day_on_the_day_that_the_clock_changes(berlin, day, hour):
    moment = datetime(*day, hour, tzinfo=UTC).timestamp()
    assert on_day_of(np.array([15 * 3600.0]), moment).tolist() == [moment]


def voltages_by_time(folder, log, stamps):
    for number in range(len(stamps)):
        np.save(folder / f"{number}.npy", np.ones((4, 4)))
    rows = "".join(f"{number}.npy,0.1,{stamp}\n" for number, stamp in enumerate(stamps))
    (folder / "frames.csv").write_text(f"file,exposure_s,timestamp\n{rows}", encoding="utf-8")
    (folder / "log.csv").write_text(log, encoding="utf-8")
    chosen = {"frames.log": "log.csv", "frames.log_join": "time"}
    return [frame.voltage_V for frame in lumimage.open(folder, overrides=chosen).frames]


def test_a_log_that_starts_the_evening_before_the_frames(tmp_path):
    log = "Time,V (V),I (A)\n23:59:00,0.5,0.1\n00:01:00,0.6,0.2\n00:03:00,0.7,0.3\n"
    assert voltages_by_time(tmp_path, log, ["2023-05-08 00:01:00", "2023-05-08 00:03:00"]) == [0.6, 0.7]


@pytest.mark.parametrize(("name", "fraction"), [("Fractional Seconds", ".910000"), ("Milliseconds", "910")])
def test_fractions_of_a_second_in_a_column_of_their_own(tmp_path, name, fraction):
    rows = "".join(f"0.0{n + 1},Amp DC,0.{n + 5},Volt DC,07/05/23,09:30:0{n},{fraction}\n" for n in range(3))
    log = f"Reading,Unit,Value,Unit,Date,Time,{name}\n{rows}"
    assert voltages_by_time(tmp_path, log, [f"2023-05-07 09:30:0{n}.85" for n in range(2)]) == [0.5, 0.6]


@pytest.mark.parametrize(
    ("headers", "cells", "number_format"),
    [
        (["Elapsed time"], lambda n: [timedelta(hours=9 * n)], "[h]:mm:ss"),
        (["Elapsed time"], lambda n: [9 * n / 24], "hh:mm:ss"),
        (["Date", "Time"], lambda n: [45053 + 9 * n // 24, clock(9 * n % 24)], "General"),
        (["Date", "Time"], lambda n: [datetime(2023, 5, 7 + 9 * n // 24), clock(9 * n % 24)], "yyyy-mm-dd"),
    ],
)
def test_times_in_a_workbook(tmp_path, headers, cells, number_format):
    book = openpyxl.Workbook()
    book.active.append([*headers, "Voltage (V)", "Current (A)"])
    for n in range(7):
        book.active.append([*cells(n), 0.6, 0.01])
        book.active.cell(n + 2, 1).number_format = number_format
    book.save(tmp_path / "log.xlsx")
    assert np.diff(read_log(tmp_path / "log.xlsx").values["time_s"]).tolist() == [32400] * 6
