import numpy as np
import pandas as pd
import pytest
import tifffile
from builders import run
from hypothesis import given, settings, strategies as st

from lumimage.errors import InputError
from lumimage.physics.constants import thermal_voltage
from lumimage.physics.device.pn_model import PnCell
from lumimage.simulation.cell.circuit import SimulatedCell
from lumimage.simulation.cell.traits import MATERIALS, Traits
from lumimage.simulation.faults import Faults
from lumimage.simulation.faulty_rig import write_faulty_rig
from lumimage.simulation.real_cells import SCENES

VT, SHAPE = thermal_voltage(298.15), (32, 44)


def even(**traits):
    return SimulatedCell(Traits(unevenness=0, patches=0, **traits), SHAPE)


@pytest.mark.parametrize(("voltage", "suns"), [(0, 1), (0.6, 1), (0.72, 0.5), (0.7, 0)])
def test_a_plain_cell_is_the_published_pn_model(voltage, suns):
    state = even(material="cigs").at_voltage(voltage, suns)
    vint, current = PnCell(6e-9, 6e-8, 1.3, 2.5, VT).solve(voltage, 38 * suns)
    assert (np.nanmean(state.vint), state.current) == pytest.approx((vint, current), abs=1e-6)


@pytest.mark.parametrize("material", MATERIALS)
@pytest.mark.parametrize("transport", ["pn", "pin", "constant"])
def test_short_circuit_luminescence_has_its_size_and_its_law(material, transport):
    cell = even(material=material, transport=transport, short_circuit=0.3, second_diode=0.2)
    shorted = cell.at_voltage(0, 1)
    assert shorted.glow.max() / cell.at_current(0, 1).glow.max() == pytest.approx(0.3, rel=0.002)
    # Only the pin junction's luminescence goes on falling when the voltage is reversed.
    assert (cell.at_voltage(-0.2, 1).glow.max() < 0.99 * shorted.glow.max()) == (transport == "pin")
    assert (shorted.current > 0.999 * cell.material.photocurrent) == (transport == "constant")
    assert cell.at_voltage(cell.voc + 0.05, 0).glow.max() > 0.01 * cell.traits.brightness


@pytest.mark.parametrize(("place", "share"), [("edge", 1), ("everywhere", 0)])
def test_only_a_shunt_beyond_the_resistance_lifts_vint_above_voc(place, share):
    cell = even(material="cigs", shunt=0.1, shunt_place=place, short_circuit=0)
    state, plain = cell.at_current(0, 1), even(material="cigs").voc
    drawn = 0.1 * 38e-3 * state.voltage / plain
    assert np.nanmean(state.vint) - state.voltage == pytest.approx(share * drawn * 2.5, abs=1e-5)
    assert np.nanmean(state.vint) == pytest.approx(plain + 1.3 * VT * np.log(1 - drawn / 38e-3), abs=1e-4)


def test_local_shunts_darken_their_surroundings_only_through_the_sheet():
    def darkened(lateral):
        vint = even(material="cigs", shunt=0.1, shunt_place="local", lateral=lateral).at_current(0, 1).vint
        return np.count_nonzero(vint < np.nanmedian(vint) - 5e-4)

    assert darkened(0) == 2 * 9
    assert darkened(0.8) > 50


def test_metal_takes_photocurrent_and_a_rim_takes_voltage():
    plain, barred, masked = even(), even(bars=2), even(rim=0.4)
    assert barred.at_voltage(0, 1).current / plain.at_voltage(0, 1).current == pytest.approx(0.84, abs=0.002)
    assert barred.layout.shaded[16].sum() > 0.16 * barred.layout.opening[16].sum() + 4
    larger = (masked.layout.stripe >= 0).sum() / masked.layout.opening.sum()
    assert larger == pytest.approx(1.4, abs=0.1)
    # In dim light the resistance does not matter, so the rim only adds to J0.
    lost = plain.at_current(0, 1e-3).voltage - masked.at_current(0, 1e-3).voltage
    assert lost == pytest.approx(VT * np.log(larger), abs=1e-4)
    assert not masked.at_current(0, 1).glow[~masked.layout.opening].any()


def test_the_sheet_has_the_textbook_parabola():
    cell = even(material="cigs", lateral=0.6, short_circuit=0)
    state = cell.at_voltage(0.3, 1)
    drop = (state.vint - 0.3) / (1e-3 * state.current)
    np.testing.assert_allclose(drop, cell.rs_local, rtol=0.01)
    row = drop[16][np.isfinite(drop[16])]
    x = np.arange(row.size) / (row.size - 0.5)
    np.testing.assert_allclose(row, 0.4 * 2.5 + 0.6 * 2.5 * 1.5 * x * (2 - x), rtol=0.02)


def test_voltages_in_series_add():
    top, bottom = even(material="perovskite"), even()
    stripes, tandem = even(material="perovskite", stripes=4), even(material="perovskite", tandem=True)
    assert stripes.at_current(15, 1).voltage == pytest.approx(4 * top.at_current(15, 1).voltage, abs=1e-3)
    assert tandem.voc == pytest.approx(top.voc + bottom.at_current(0, 1.1 * 22 / 38).voltage, abs=3e-4)
    assert np.nanmean(tandem.at_current(0, 1).vint) == pytest.approx(top.voc, abs=1e-4)


def test_a_substrate_follows_the_light_but_not_the_voltage():
    cell = even(material="perovskite", substrate=True)
    film, lit = cell.layout.film > 0, cell.at_voltage(cell.voc, 1).glow
    assert film.sum() > 2 * cell.layout.opening.sum()
    np.testing.assert_allclose(cell.at_voltage(0, 0.5).glow[film], 0.5**1.5 * lit[film], rtol=1e-6)
    assert not cell.at_voltage(cell.voc, 0).glow[film].any()


def sometimes(most):
    return st.sampled_from([0, most / 10, most])


@settings(max_examples=25)
@given(
    traits=st.builds(
        Traits,
        material=st.sampled_from(list(MATERIALS)),
        outline=st.sampled_from(["rectangle", "disc", "tilted", "cut-off", "full"]),
        fingers=sometimes(0.1),
        ring=st.booleans(),
        rim=sometimes(0.5),
        stripes=st.sampled_from([1, 3]),
        substrate=st.booleans(),
        shunt=sometimes(0.2),
        shunt_place=st.sampled_from(["edge", "everywhere", "local"]),
        short_circuit=sometimes(0.3),
        transport=st.sampled_from(["pn", "pin", "constant"]),
        second_diode=sometimes(0.4),
        lateral=sometimes(0.9),
        tandem=st.booleans(),
    ),
    suns=st.sampled_from([0, 0.1, 1]),
)
def test_any_mix_of_traits_has_one_falling_curve(traits, suns):
    cell = SimulatedCell(traits, SHAPE)
    shorted, biased = (cell.at_voltage(share * cell.voc, suns) for share in (0, 1.03))
    assert shorted.current > -1e-6 > biased.current
    assert np.isfinite([shorted.glow, biased.glow]).all()
    assert cell.at_current(biased.current, suns).voltage == pytest.approx(biased.voltage, abs=1e-5)


def test_impossible_cells_are_refused():
    with pytest.raises(ValueError, match="lateral must be"):
        Traits(lateral=1)
    with pytest.raises(InputError, match="too few for 30 stripes"):
        even(stripes=30)
    with pytest.raises(InputError, match="hides the whole cell"):
        even(fingers=0.9)


def recorded(folder, uncured=(), **faults):
    truth = write_faulty_rig(folder, Faults(**faults), cured=True, uncured=uncured, shape=SHAPE)
    table = pd.read_csv(folder / "frames.csv")
    return table, table[table.kind == "signal"], truth


def test_a_gain_and_a_filter_scale_the_frames_whether_stated_or_not(tmp_path):
    _, rows, truth = recorded(tmp_path / "stated", gain_dB=12, filter_OD=0.5)
    assert set(zip(rows.gain_dB, rows.filter_OD, strict=True)) == {(12, 0), (0, 0), (0, 0.5)}
    frames = np.array([tifffile.imread(tmp_path / "stated" / name) for name in rows.file])
    rate = (frames[:, ~truth["outside"]].mean(axis=1) - 400) / rows.exposure_s
    ratio = rate / 10 ** (rows.gain_dB / 20 - rows.filter_OD) / np.nanmean(truth["signal"], axis=(1, 2))
    np.testing.assert_allclose(ratio, ratio.median(), rtol=0.02)
    _, unstated, _ = recorded(tmp_path / "unstated", ["gain_dB"], gain_dB=12, filter_OD=0.5)
    pd.testing.assert_frame_equal(unstated, rows.drop(columns="gain_dB"))


def test_a_meter_at_its_limit_logs_voltages_that_it_did_not_reach(tmp_path):
    _, rows, truth = recorded(tmp_path, meter_limit=1.2)
    limited = np.isclose(rows.current_mA, 1.2 * 38 * 2)
    assert limited.sum() == 3
    assert np.array_equal(rows.voltage_V - truth["voltage_V"] > 1e-3, limited)


def test_the_black_level_clamps_and_the_darks_can_be_left_out(tmp_path):
    recorded(tmp_path / "clamped", black_shift=400)
    assert np.mean(tifffile.imread(tmp_path / "clamped/dark_01.tif") == 0) == pytest.approx(0.56, abs=0.05)
    assert "dark" not in set(recorded(tmp_path / "none", no_darks=1)[0].kind)


@pytest.mark.parametrize("scene", [scene.name for scene in SCENES])
def test_each_kind_is_a_scene_even_at_the_smallest_size(cli, tmp_path, scene):
    assert cli("simulate", tmp_path, "--scene", scene, "--size", "16x16", "--fault", "gain_dB=6")[0] == 0
    truth = np.load(tmp_path / "truth.npz")
    assert np.array_equal(np.isnan(truth["vint"]).any(axis=0), truth["outside"])


def test_the_sample_substrate_and_the_demo_have_a_sound_and_true_vint(test_images):
    for sample in ("perovskite_substrate", "cigs_cell"):
        results, truth = (
            run(test_images / sample, ["vint", "rs"]),
            np.load(test_images / sample / "truth.npz"),
        )
        assert {one.verdict for one in results.findings().verdicts.values()} == {"sound"}
        vint = results.maps["vint"].values
        assert np.isnan(vint[:, truth["outside"] == 1]).all()
        assert np.nanmedian(abs(vint - truth["vint"])) < 3e-4
