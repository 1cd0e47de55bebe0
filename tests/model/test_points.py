import numpy as np
import pytest
from builders import glow, ideal_diode, voc, write_folder
from hypothesis import given, strategies as st

import lumimage
from lumimage import InputError
from lumimage.model.findings import Findings
from lumimage.model.frames import Frame
from lumimage.model.points import measurement_from_frames
from lumimage.model.source import ArraySource
from lumimage.model.sweeps import open_circuits, slope_neighbours
from lumimage.settings import Settings


def measure(rows, **settings):
    from pathlib import Path

    data = np.zeros((1, 2, 2))
    source = ArraySource(path=Path("a.tif"), pages=1, shape=(2, 2), dtype=data.dtype, data=data)
    frames = [Frame(source=source, **{k: v for k, v in row.items() if k != "image"}) for row in rows]
    return measurement_from_frames(Path("cell"), frames, Settings(**settings), Findings())


def lit(voltage, current=None, suns=1, **more):
    return {"voltage_V": voltage, "current_mA_cm2": current, "suns": suns, **more}


def test_only_consecutive_equal_rows_are_repeats():
    measurement = measure([lit(0.5), lit(0.5), lit(0.6), lit(0.5), lit(0.5, suns=2)])
    assert [len(point.frames) for point in measurement.points] == [2, 1, 1, 1]
    assert measurement.voltage.tolist() == [0.5, 0.6, 0.5, 0.5]


def test_a_point_column_groups_jittering_rows():
    measurement = measure([lit(0.501, point="a"), lit(0.499, point="a"), lit(0.499, point="b")])
    assert measurement.voltage == pytest.approx([0.5, 0.499])


def test_a_point_number_used_twice_is_refused():
    with pytest.raises(InputError, match="point = 1"):
        measure([lit(0.5, point="1"), lit(0.6, point="2"), lit(0.5, suns=0, point="1")])


def test_different_currents_without_a_voltage_are_not_repeats():
    assert len(measure([{"current_A": 1.0}, {"current_A": 2.0}]).points) == 2


def test_different_temperatures_are_not_repeats():
    assert len(measure([{"suns": 1, "temperature_K": kelvin} for kelvin in (250, 250.2, 300)]).points) == 2


def test_no_bias_and_no_light_is_a_dark_frame():
    measurement = measure([lit(0, 0, suns=0), {}, lit(0, 30), lit(0.6, -5, suns=0)])
    assert [frame.kind for frame in measurement.frames] == ["dark", "dark", "signal", "signal"]


def test_a_short_circuit_frame_without_suns_is_not_taken_for_a_dark():
    with pytest.raises(InputError, match="suns column"):
        measure([lit(0, 30, None), lit(0.7, 0, None)])


@given(st.sampled_from([1, -1]), st.sampled_from([0, 0.1, 1]), st.permutations(range(6)))
def test_the_sign_convention_is_found(sign, suns, order):
    rows = [ideal_diode(voc(suns or 1) + step, suns) for step in np.linspace(-0.06, 0.02, 6)[list(order)]]
    logged = [{**row, "current_mA_cm2": sign * row["current_mA_cm2"]} for row in rows]
    measurement = measure(logged)
    assert measurement.current_density == pytest.approx([row["current_mA_cm2"] for row in rows])
    assert ("is extracted" if sign > 0 else "is injected") in measurement.findings.assumptions[-1]


@pytest.mark.parametrize(
    "rows",
    [
        [lit(0.6, 20)],
        [lit(0, 30), lit(0.7, 20, suns=0)],
        [lit(0, 30), lit(0.6, 20), lit(0.7, 1), lit(0.75, 15)],
    ],
    ids=["one point", "light and dark both positive", "magnitudes"],
)
def test_an_ambiguous_sign_asks_for_the_setting(rows):
    with pytest.raises(InputError, match=r"frames\.current_sign"):
        measure(rows)


def test_the_setting_decides_but_a_contradiction_is_warned():
    assert measure([lit(0.6, 20)], frames={"current_sign": "injected"}).current_density.tolist() == [-20]
    doubted = measure([lit(0, 30)], frames={"current_sign": "injected"})
    assert "current-sign-doubtful" in {warning.code for warning in doubted.findings.warnings}


def test_amperes_need_an_area():
    rows = [{"voltage_V": 0.7, "current_A": 0.01}]
    assert np.isnan(measure(rows).current_density).all()
    assert measure(rows, sample={"area_cm2": 0.5}).current_density.tolist() == [-20]


def test_exposures_are_all_or_none():
    with pytest.raises(InputError, match="exposure"):
        measure([lit(0.5, exposure_s=1), lit(0.6)])


@pytest.mark.parametrize("steps", [(-0.05, -0.02, -0.008, 0.011), (-0.05, -0.02, -0.008, -0.002)])
def test_voc_is_found_between_or_just_beyond_the_points(steps):
    (found,) = open_circuits(measure([ideal_diode(voc() + step) for step in (-0.3, *steps)]))
    assert found.voltage == pytest.approx(voc(), abs=2e-5)


def test_a_sweep_that_ends_far_from_open_circuit_has_none():
    assert open_circuits(measure([ideal_diode(voc() - step) for step in (0.1, 0.06, 0.04)])) == []


def test_derivatives_stay_within_one_sweep():
    there_and_back = [lit(v) for v in (0.5, 0.52, 0.54, 0.56, 0.5401, 0.5201, 0.5001)]
    stencils = slope_neighbours(measure([*there_and_back, lit(0.53, suns=0.5), lit(0.0)]))
    assert sorted(stencils[1]) == [0, 1, 2]
    assert sorted(stencils[5]) == [4, 5, 6]
    assert 7 not in stencils
    assert 8 not in stencils


def test_a_frame_of_another_size_is_named(tmp_path):
    rows = [
        {"image": glow(0.6, shape), "suns": suns} for suns, shape in enumerate([(8, 9), (8, 8), (8, 8)], 1)
    ]
    with pytest.raises(InputError, match=r"^0\.tif .* 8 x 9"):
        lumimage.open(write_folder(tmp_path, rows))


def test_a_series_averages_only_what_a_point_column_groups():
    rows = [lit(0.5, time_s=10), lit(0.5, time_s=20), *(lit(0.5, time_s=t, point="a") for t in (30, 40))]
    assert measure(rows, frames={"series": "time"}).time.tolist() == [10, 20, 35]
    assert len(measure(rows[:2]).points) == 1


def test_each_round_of_a_filter_wheel_is_one_point_of_a_series():
    rows = [{"suns": 1, "wavelength_nm": nm, "time_s": n} for n, nm in enumerate((700, 750, 700, 750))]
    assert [len(point.frames) for point in measure(rows, frames={"series": "time"}).points] == [2, 2]
