import numpy as np
import pytest
from builders import SHAPE, VT, glow, ideal_diode, run, voc, write_folder
from hypothesis import given, strategies as st

import lumimage
from lumimage.regions import charts
from lumimage.regions.averages import plain_mean, voltage_of_mean_signal
from lumimage.regions.inspector import Inspector
from lumimage.regions.shapes import WHOLE_SAMPLE, Line, Region
from lumimage.simulation.scene import simulate

NO_MASK = '[sample]\nmask = "none"\npixel_size_um = 50\n'


def box(top, left, bottom, right):
    return ((top, left), (top, right), (bottom, right), (bottom, left))


def test_regions_hold_the_pixels_whose_centres_they_cover():
    assert np.argwhere(Region("", box(0.5, 1.5, 1.5, 3.5)).mask(SHAPE)).tolist() == [[1, 2], [1, 3]]
    assert np.argwhere(Region("", ((2.6, 4.4),), "pixel").mask(SHAPE)).tolist() == [[3, 4]]
    assert Region("", box(10, 10, 70, 190), "ellipse").mask((80, 200)).sum() == pytest.approx(
        np.pi * 30 * 90, rel=0.005
    )
    assert not Region("", box(-9, -9, -2, -2)).mask(SHAPE).any()


@given(st.tuples(*[st.floats(-60, 60)] * 4), st.sampled_from(["polygon", "ellipse"]))
def test_a_region_anywhere_stays_inside_its_box(ends, kind):
    rows, columns = np.nonzero(Region("", box(*ends), kind).mask(SHAPE))
    assert all(min(ends[::2]) <= row <= max(ends[::2]) for row in rows)
    assert all(min(ends[1::2]) <= column <= max(ends[1::2]) for column in columns)


def test_a_profile_follows_its_corners_and_has_no_value_off_the_picture():
    distance, values = Line("", ((0, -1), (0, 2), (2, 2))).profile(np.arange(9.0).reshape(3, 3))
    assert distance.tolist() == [0, 1, 2, 3, 4, 5]
    np.testing.assert_array_equal(values, [np.nan, 0, 1, 2, 5, 8])


def test_a_region_has_the_voltage_of_its_mean_light():
    # One half gives three times the light of the other, so together they give twice as much.
    vint = np.array([[0.6, 0.6 + VT * np.log(3), np.nan]])
    assert voltage_of_mean_signal(vint, None, VT)[0] == pytest.approx(0.6 + VT * np.log(2))


def test_pixels_below_the_noise_lower_the_voltage_and_widen_its_uncertainty():
    vint, sigma = np.full((1, 3), 0.6), np.zeros((1, 3))
    assert voltage_of_mean_signal(vint, sigma, VT, faint=1) == pytest.approx(
        (0.6 + VT * np.log(7 / 8), VT / 7)
    )
    assert np.isnan(voltage_of_mean_signal(vint, sigma, VT, faint=4)).all()


def test_the_uncertainty_is_the_scatter_of_repeated_measurements():
    light = np.linspace(400, 4000, 100).reshape(10, 10)
    counts = np.random.default_rng(0).poisson(light, (400, 10, 10))
    found = np.array([voltage_of_mean_signal(VT * np.log(one), VT / np.sqrt(one), VT) for one in counts])
    assert found[:, 1].mean() == pytest.approx(VT / np.sqrt(light.sum()), rel=0.02)
    assert found[:, 1].mean() == pytest.approx(found[:, 0].std(), rel=0.1)


def test_an_error_that_all_pixels_share_does_not_average_away():
    values = np.random.default_rng(1).normal(5, 0.01, (30, 30))
    assert plain_mean(values, np.full(values.shape, 0.01))[1] == pytest.approx(0.01 / 30)
    assert plain_mean(values, np.full(values.shape, 0.5))[1] == pytest.approx(0.5, rel=0.01)
    assert plain_mean(values)[1] == pytest.approx(0.01 / 30, rel=0.1)
    values[10:14, 10:14] = 50
    assert plain_mean(values, np.full(values.shape, 0.5))[1] == pytest.approx(0.5, rel=0.01)


@pytest.mark.parametrize(("scene", "tolerance"), [("cigs_cell", 1e-5), ("module", 5e-4)])
def test_the_whole_sample_gives_the_curves_of_the_run(tmp_path, scene, tolerance):
    results = run(simulate(tmp_path / scene, scene))
    inspector, curves = Inspector(results), results.curves
    points = np.arange(len(curves))[-5:]
    for name, column, scale in (
        ("vint", "vint_V", 1),
        ("rs", "rs_ohm_cm2", 200),
        ("collection", "collection", 100),
    ):
        if column in curves:
            expected = curves[column].values[points]
            np.testing.assert_allclose(
                inspector.curve(WHOLE_SAMPLE, name, points), expected, atol=scale * tolerance
            )


def test_an_intensity_curve_of_saved_results_has_the_slope_of_the_diode_factor(tmp_path):
    rows = [{"image": suns**1.3 * glow(0.6), "suns": suns} for suns in (1, 0.01, 0.1)]
    results = lumimage.load(run(write_folder(tmp_path / "film", rows, NO_MASK)).save(tmp_path / "out"))
    inspector = Inspector(results)
    plots = charts.offered_plots(inspector)
    assert not any("voltage" in title.split(" against ")[-1] for title in plots)
    (chart,) = plots["Corrected luminescence against light"](inspector, charts.Selection("signal", 0))
    (series,) = chart.series
    assert chart.log_x
    assert chart.log_y
    assert np.diff(np.log(series.y)) / np.diff(np.log(series.x)) == pytest.approx(1.3, abs=1e-4)


def test_every_plot_copes_with_a_region_off_the_picture(tmp_path):
    rows = [ideal_diode(vint, suns) for suns in (0.5, 1) for vint in (0.64, 0.65, voc(suns))]
    inspector = Inspector(run(write_folder(tmp_path, rows, NO_MASK)))
    regions = [Region("off", box(-9, -9, -2, -2)), Region("on", box(1.5, 1.5, 5.5, 5.5))]
    selection = charts.Selection("vint", 3, regions, [Line("line", ((1, 1), (1, 21)))])
    made = {title: plot(inspector, selection)[0] for title, plot in charts.offered_plots(inspector).items()}
    assert made["Internal voltage against light"].series[1].y == pytest.approx([voc(0.5), voc(1)], abs=1e-5)
    assert np.isnan(made["Internal voltage against voltage"].series[0].y).all()
    assert [series.y.sum() / 2 for series in made[charts.HISTOGRAM].series] == pytest.approx([0, 100])
    assert made[charts.PROFILE].series[0].x[-1] == pytest.approx(1.0)
    table = inspector.statistics(regions, ["rs"], 3).columns
    assert table["pixels"] == [0, 16]
    assert table["value"][1] == pytest.approx(2, rel=1e-3)


def test_stored_rows_equal_the_maps_across_chunk_borders(tmp_path):
    slope = 0.6 + 1e-4 * np.arange(SHAPE[0] * SHAPE[1]).reshape(SHAPE)
    folder = write_folder(
        tmp_path / "cell", [{**ideal_diode(0.65), "image": glow(slope)}, ideal_diode(voc())], NO_MASK
    )
    out = run(folder, compute__chunk_rows=5).save(tmp_path / "out")
    inspector = Inspector(lumimage.load(out), folder=out)
    for top, bottom in ((0, 24), (3, 4), (5, 10), (4, 16), (22, 24)):
        region = Region("", box(top - 0.5, 1.5, bottom - 0.5, 6.5))
        assert inspector.values(region, "vint", 0) == pytest.approx(slope[top:bottom, 2:7], abs=1e-5)


def test_a_region_has_the_maps_own_rs_behind_leads(tmp_path):
    rows = [ideal_diode(vint) for vint in (0.64, 0.65, 0.66, voc())]
    settings = NO_MASK + "area_cm2 = 4\n[electrical]\nlead_resistance_ohm = 0.125\n"
    # The leads make 0.5 of the 2 Ω cm² in the logged voltage.
    inspector = Inspector(run(write_folder(tmp_path, rows, settings)))
    assert inspector.average(WHOLE_SAMPLE, "rs", 1)[0] == pytest.approx(1.5, rel=1e-3)


def test_a_temperature_series_is_drawn_against_temperature(tmp_path):
    rows = [
        {
            "image": glow(0.68),
            "voltage_V": 1.1 - 1.5e-3 * kelvin,
            "current_mA_cm2": 0,
            "suns": 1,
            "temperature_K": kelvin,
        }
        for kelvin in (320, 280, 300)
    ]
    results = run(write_folder(tmp_path, rows, NO_MASK), ["signal"], frames__series="temperature")
    title, plot = next(iter(charts.offered_plots(inspector := Inspector(results)).items()))
    assert title.endswith("against temperature")
    assert list(plot(inspector, charts.Selection("signal", 0))[0].series[0].x) == [280, 300, 320]
