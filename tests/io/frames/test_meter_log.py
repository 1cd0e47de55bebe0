import os
from datetime import datetime

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import lumimage
from lumimage.errors import InputError
from lumimage.io.frames.draft import draft_frame_table
from lumimage.io.frames.log_join import LOG_TABLE
from lumimage.settings import Settings

POINTS = [(0.0, 1, -0.030), (0.6, 1, -0.025), (0.66, 1, -0.011), (0.6, 0, 0.005), (0.66, 0, 0.019)]
NAMED = [f"cell_{volts}V_{suns}sun.npy" for volts, suns, _ in POINTS]
NUMBERED = [f"img_{number}.npy" for number in range(5)]
PATTERN = {"pattern": "cell_{voltage_V}V_{suns}sun.npy"}
START = datetime(2024, 3, 14, 12).timestamp()


def folder_with(folder, names, log, table=None):
    for name in names:
        np.save(folder / name, np.ones((4, 4)))
    (folder / "meter.csv").write_text(log, encoding="utf-8")
    if table:
        (folder / "frames.csv").write_text(table, encoding="utf-8")
    return folder


def log_of(header, row, points=POINTS):
    return "\n".join([header, *(row.format(v=v, s=s, i=i, n=n) for n, (v, s, i) in enumerate(points))])


PLAIN = log_of("Voltage (V),Current (A),Suns", "{v},{i},{s}")
UNLIT = log_of("Voltage (V),Current (A)", "{v},{i}")


def joined(folder, **frames):
    frames = {"log": "meter.csv", **frames}
    measurement = lumimage.open(folder, overrides={"frames": frames})
    signals = measurement.frames_of("signal")
    found = sorted((round(f.voltage_V, 3), f.suns or 0, f.current_A) for f in signals)
    return found, measurement.findings


@settings(max_examples=15)
@given(st.permutations(POINTS), st.integers(1, 3), st.floats(-2e-4, 2e-4))
def test_rows_in_any_order_find_their_frames(tmp_path_factory, points, repeats, jitter):
    rows = [(v + jitter, s, i) for v, s, i in [*points, (0.3, 1, -0.029)] for _ in range(repeats)]
    log = log_of("Reading,Voltage (V),Current (A),Suns", "{n},{v},{i},{s}", rows)
    found, findings = joined(folder_with(tmp_path_factory.mktemp("log"), NAMED, log), **PATTERN)
    assert found == sorted(POINTS)
    assert f"by bias and light. It adds current_A. {repeats} of its rows" in findings.tables[LOG_TABLE].title


@pytest.mark.parametrize(
    ("header", "row", "frames"),
    [
        ("Item,SMU-1 Time (s),SMU-1 Voltage (V),SMU-1 Current (A)", "{n},{n},{v},{i}", {}),
        (
            "Style,Standard\nCount,5\nReading,Unit,Range Digits,Value,Unit,Date,Time,Fractional Seconds",
            "{i},Amp DC,0.1,{v},Volt DC,03/14/2024,12:00:0{n},.25",
            {},
        ),
        ("Set voltage (V);Measured voltage (V);I (A);Monitor (V)", "9;{v};{i};2.5", {}),
        ("VOLT\tCURR\tRES", "{v}\t{i}\t9.91e37", {"units": "V, A"}),
        ("", "{v},{i},9.91e37,{n},19456", {"units": "V, A"}),
    ],
)
def test_meters_forms_in_order(tmp_path, header, row, frames):
    table = "file,kind,suns\nd.npy,dark,\n" + "".join(f"img_{n}.npy,,{p[1]}\n" for n, p in enumerate(POINTS))
    found, findings = joined(
        folder_with(tmp_path, [*NUMBERED, "d.npy"], log_of(header, row), table), **frames
    )
    assert (found, findings.results["log_join"].value) == (sorted(POINTS), "in order")
    assert [check.outcome for check in findings.checks if check.name == "log-join"] == ["unchecked"]


@pytest.mark.parametrize(
    ("names", "log", "way"),
    [
        (NUMBERED, PLAIN, "in order"),
        (NUMBERED, log_of("V (V),I (A),suns", "{v},{i},{s}\n{v},{i},{s}"), "in order"),
        (NAMED, PLAIN, "by bias and light"),
        (
            NUMBERED[::-1],
            log_of("file,V (V),I (A),suns", "C:\\IMG_{n}.npy,{v},{i},{s}", POINTS[::-1]),
            "by file name",
        ),
    ],
)
def test_a_folder_with_no_table(tmp_path, names, log, way):
    found, findings = joined(folder_with(tmp_path, [*names, "dark.npy"], log))
    assert (found, findings.results["log_join"].value) == (sorted(POINTS), way)


def continuous(stamp):
    """A reading each second, and ten seconds at each point."""
    rows = [(v, s, i) for v, s, i in POINTS for _ in range(10)]
    return log_of("Time,V (V),I (A),suns", stamp + ",{v},{i},{s}", rows)


@pytest.mark.parametrize("stamp", ["2024-03-14 12:00:{n:02}", "12:00:{n:02}"])
def test_by_time(tmp_path, stamp):
    moments = [44.5, 4.5, 14.5, 34.5, 24.5]
    table = "file,timestamp\n" + "".join(f"img_{n}.npy,{START + t}\n" for n, t in enumerate(moments))
    folder_with(tmp_path, NUMBERED, continuous(stamp), table)
    found, findings = joined(tmp_path)
    assert (found, findings.tables[LOG_TABLE].columns["current_A"][:2]) == (sorted(POINTS), [0.019, -0.03])
    for offset, cause in ((5, "all fit img_"), (3600, "nearest row is")):
        with pytest.raises(InputError, match=cause):
            joined(tmp_path, log_join="time", log_offset_s=offset)


def test_a_buffer_that_counts_from_its_base_time(tmp_path):
    above = "Base Time Seconds,1710417600\nBase Time,03/14/2024 12:00:00.000000000\n"
    log = log_of(above + "Reading,Unit,Value,Unit,Relative Time", "{i},Amp DC,{v},Volt DC,{n}0.25")
    folder_with(tmp_path, NUMBERED[:1], log, "file,timestamp\nimg_0.npy,2024-03-14 12:00:41")
    assert joined(tmp_path)[0] == [POINTS[4]]


def test_by_the_times_of_the_files(tmp_path):
    folder_with(tmp_path, NUMBERED[:2], continuous("2024-03-14 12:00:{n:02}"))
    for name, moment in zip(NUMBERED, (15, 45), strict=False):
        os.utime(tmp_path / name, (START + moment,) * 2)
    found, findings = joined(tmp_path)
    assert found == [POINTS[1], POINTS[4]]
    assert any("last changed" in sentence for sentence in findings.assumptions)


@pytest.mark.parametrize(
    ("names", "log", "cause"),
    [
        (NAMED, UNLIT + "\n0.6,-0.01", "lines 3, 5, 7 all fit cell_0.6V_0sun.npy, but differ in current_A"),
        (NAMED, UNLIT.rsplit("\n", 2)[0], "fits both"),
        (NAMED, PLAIN + "\n0.6,-0.02,1", "differ in current_A"),
        (NAMED, PLAIN.replace("0.66", "0.68"), "no row has the voltage_V = 0.66"),
        (NAMED, log_of("Current (A),Suns", "{i},{s}"), "differ in current_A"),
        (NUMBERED, PLAIN + "\n0.7,0.05,0", "6 rows for 5 signal frames"),
        (NUMBERED, PLAIN[:-4], "cut off"),
        (NUMBERED, log_of("V1 (V),V2 (V),I (A)", "{v},3,{i}"), "same quantity"),
        (NUMBERED, log_of("Voltage,Current", "{v},{i}"), "frames.units"),
    ],
)
def test_an_ambiguous_join_is_refused(tmp_path, names, log, cause):
    with pytest.raises(InputError, match=rf"meter\.csv.*{cause}"):
        joined(folder_with(tmp_path, names, log))


def test_a_join_in_order_is_checked_against_the_frames(tmp_path):
    with pytest.raises(InputError, match="is not that of"):
        joined(folder_with(tmp_path, NAMED, PLAIN), log_join="order", **PATTERN)


def test_repeats_stay_one_point_and_a_wrong_voltage_is_named(tmp_path):
    folder_with(tmp_path, NUMBERED[:3], "V (V),I (A)\n0.6001,0.005\n0.5999,0.005\n0.65,0.01")
    assert lumimage.open(tmp_path, overrides={"frames.log": "meter.csv"}).voltage.tolist() == [0.6, 0.65]
    for volts, warned in ((0.6, False), (0.603, True)):
        (tmp_path / "frames.csv").write_text(f"file,voltage_V\nimg_0.npy,{volts}", encoding="utf-8")
        assert ("log-mismatch" in {notice.code for notice in joined(tmp_path)[1].warnings}) == warned


def test_init_offers_a_log_that_fills_the_drafts_gaps(tmp_path, cli):
    folder_with(tmp_path, ["a_0V.npy", "a_0.6V.npy"], PLAIN.rsplit("\n", 2)[0])
    status, output = cli("init", tmp_path)
    assert status == 0
    assert 'log = "meter.csv"' in output and "-0.025" in output
    assert joined(tmp_path)[0] == POINTS[:2]
    (tmp_path / "meter.csv").write_text(UNLIT.rsplit("\n", 2)[0], encoding="utf-8")
    with pytest.raises(InputError, match="gives its suns"):
        joined(tmp_path)


def test_a_draft_takes_in_the_log(tmp_path):
    folder_with(tmp_path, NUMBERED, PLAIN)
    columns = draft_frame_table(tmp_path, Settings(frames={"log": str(tmp_path / "meter.csv")}))
    assert [float(cell) for cell in columns["current_A"]] == [point[2] for point in POINTS]


def test_a_setting_gives_the_frame_table_its_units(tmp_path):
    folder_with(tmp_path, NUMBERED[:1], "", "file,voltage,current,exposure,time\nimg_0.npy,600,5,50,2")
    with pytest.raises(InputError, match=r"frames\.units"):
        lumimage.open(tmp_path)
    frame = lumimage.open(tmp_path, overrides={"frames.units": "mV, mA/cm2, ms, time (h)"}).frames[0]
    assert (frame.voltage_V, frame.current_mA_cm2, frame.exposure_s, frame.time_s) == (0.6, 5, 0.05, 7200)


def test_small_currents_find_their_own_rows_beside_a_large_one(tmp_path):
    points = [(0.54, 0, 0.002), (0.52, 0, 0.001), (0.58, 0, 0.01), (0.68, 0, 0.2)]
    names = [f"c_{1e3 * amperes:g}mA.npy" for *_, amperes in points]
    folder_with(tmp_path, names, log_of("Voltage (V),Current (A)", "{v},{i}", points))
    assert joined(tmp_path, pattern="c_{current_mA}mA.npy")[0] == sorted(points)
    np.save(tmp_path / "c_0.1mA.npy", np.ones((4, 4)))
    with pytest.raises(InputError, match=r"c_0\.1mA"):
        joined(tmp_path, pattern="c_{current_mA}mA.npy")


def diode(volts, suns):
    return volts, suns, round(2e-13 * np.expm1(volts / 0.0257) - 0.035 * suns, 7)


def sweep(suns, voltages=(0.6, 0.62, 0.64, 0.66)):
    return [diode(volts, suns) for volts in voltages]


def sweeps_joined(folder, points, rows, sign=1, **frames):
    names = [f"cell_{volts}V_{suns}sun.npy" for volts, suns, _ in points]
    log = log_of("Voltage (V),Current (A)", "{v},{i}", [(v, s, sign * i) for v, s, i in rows])
    found, findings = joined(folder_with(folder, names, log), **PATTERN, **frames)
    assert any("states no light level" in sentence for sentence in findings.assumptions)
    return [(v, s, sign * i) for v, s, i in found]


LIT, DARK = sweep(1), sweep(0)
CROSSING = [*LIT[:3], (0.66, 1, 0.04)]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("points", "rows"),
    [
        ([diode(0.0, 1), *LIT, *DARK], None),
        (DARK + LIT[::-1], None),
        ([row for pair in zip(LIT, DARK, strict=True) for row in pair], None),
        (sweep(0.5) + DARK + LIT, None),
        (sweep(0.01) + DARK, None),
        (CROSSING + DARK, None),
        (LIT[:2] + DARK[1:], LIT + DARK),
        (LIT + DARK, [row for row in LIT + DARK for _ in range(3)]),
        (LIT + DARK, LIT + LIT[::-1] + DARK + DARK[::-1]),
        (LIT + DARK, LIT + [(v + 0.002, s, i) for v, s, i in DARK]),
    ],
)
def test_sweeps_over_the_same_voltages_need_no_light_column(tmp_path, points, rows, sign):
    assert sweeps_joined(tmp_path, points, rows or points, sign) == sorted(points)


@pytest.mark.parametrize(
    "rows",
    [
        DARK + DARK,
        DARK + [(v, s, 1.1 * i) for v, s, i in DARK],
        LIT + [(v, s, i + 0.003) for v, s, i in LIT[::-1]],
        LIT + DARK[1:],
        LIT + sweep(0.5) + DARK,
    ],
    ids=["twice dark", "dark with drift", "lit with hysteresis", "a row is missing", "a sweep too many"],
)
def test_sweeps_that_are_not_the_frames_are_refused(tmp_path, rows):
    with pytest.raises(InputError, match="do not show one sweep for each") as refusal:
        sweeps_joined(tmp_path, LIT + DARK, rows)
    assert "log_offset_s" not in str(refusal.value)


def test_one_voltage_lit_and_dark_needs_the_sign_of_the_current(tmp_path):
    points = [DARK[0], LIT[0]]
    with pytest.raises(InputError, match=r"Set frames\.current_sign"):
        sweeps_joined(tmp_path, points, points)
    assert sweeps_joined(tmp_path, points, points, current_sign="injected") == points


def test_a_refusal_does_not_advise_what_just_failed(tmp_path):
    with pytest.raises(InputError, match="Not in order") as refusal:
        joined(folder_with(tmp_path, NAMED, PLAIN), log_join="order", **PATTERN)
    assert '"order"' not in str(refusal.value)


@pytest.mark.parametrize(("voc", "fits"), [(0.665, True), (0.55, False), (None, False)])
def test_open_circuit_beside_sweeps_in_a_log_with_no_light(tmp_path, voc, fits):
    points = [diode(0.0, 1), *LIT, diode(0.68, 1), diode(0.3, 0), *DARK]
    table = "".join(f"{n}.npy,{v},{s}\n" for n, (v, s, _) in enumerate(points))
    log = log_of("V (V),I (A)", "{v},{i}", [(voc, 1, 2e-9)] * bool(voc) + points)
    names = ["oc.npy", *(f"{n}.npy" for n in range(len(points)))]
    folder_with(tmp_path, names, log, f"file,voltage_V,suns\noc.npy,,1\n{table}")
    if fits:
        assert joined(tmp_path)[0] == sorted([*points, (voc, 1, 2e-9)])
    else:
        with pytest.raises(InputError, match=r"open circuit of oc\.npy"):
            joined(tmp_path)
