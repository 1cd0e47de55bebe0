import numpy as np
import pytest
from hypothesis import given, strategies as st

from lumimage.physics import regression
from lumimage.physics.device.diode_pairs import rs_from_equal_signal, rs_from_two_images
from lumimage.physics.device.local_diode import fit_local_diode

VT = 0.0257
LIGHT = np.array([40, 40, 40, 40, 20, 20, 4, 0, 0.0])
JUNCTION = np.array([0.61, 0.635, 0.655, 0.672, 0.615, 0.648, 0.606, 0.63, 0.66])


def series(rs=0.7, j0=2e-13, j02=0.0, ideality=1.0, noise=0.0, optics=1e-6, pixels=(40, 50)):
    """Worked backwards from the junction voltage, so no solver is involved."""
    current = LIGHT - 1e3 * (j0 * np.exp(JUNCTION / (ideality * VT)) + j02 * np.exp(JUNCTION / (2 * VT)))
    clean = (optics * np.exp(JUNCTION / VT))[:, None, None] * np.ones(pixels)
    net = clean * (1 + noise * np.random.default_rng(1).standard_normal(clean.shape))
    variance = (clean * (noise or 1e-4)) ** 2
    return net.astype("f4"), variance.astype("f4"), JUNCTION - 1e-3 * rs * current, LIGHT, VT, current


@given(st.floats(0.05, 10), st.floats(-13.5, -12), st.floats(-12, -1))
def test_recovers_a_clean_diode_at_any_brightness(rs, log_j0, log_optics):
    maps = fit_local_diode(*series(rs, 10**log_j0, optics=10**log_optics, pixels=(1, 2)))
    assert maps["rs_local"] == pytest.approx(rs, rel=1e-3)
    assert maps["j0"] == pytest.approx(10**log_j0, rel=2e-3, abs=0)


def test_equals_the_plain_normal_equations(monkeypatch):
    monkeypatch.setattr(regression, "BLOCK_PIXELS", 300)
    net, variance, vext, light, *_ = series(noise=0.01)
    kept = net.copy()
    maps = fit_local_diode(net, variance, vext, light, VT)
    n, weight = (np.moveaxis(a, 0, -1).astype(float) for a in (net, net**2 / variance))
    terms = np.stack(np.broadcast_arrays(1.0, 1e-3 * light, -n), axis=-1)
    left = np.einsum("...p,...pi,...pj->...ij", weight, terms, terms)
    right = np.einsum("...p,...pi,...p->...i", weight, terms, VT * np.log(n) - vext)
    a, rs, b = np.moveaxis(np.linalg.solve(left, right[..., None])[..., 0], -1, 0)
    np.testing.assert_allclose(maps["rs_local"], rs, rtol=5e-5)
    np.testing.assert_allclose(maps["j0"], b * np.exp(a / VT) / rs, rtol=5e-5)
    assert maps["j0"].dtype == np.float32
    assert np.array_equal(net, kept)


@pytest.mark.parametrize(
    ("truth", "options"),
    [
        ({"rs": 0.7, "j0": 2e-13, "noise": 0.01}, {}),
        ({"rs": 3.0, "j0": 2e-13, "noise": 0.02}, {}),
        ({"rs": 2.0, "j0": 1e-10, "noise": 0.01, "ideality": 1.3}, {"ideality": 1.3}),
        ({"rs": 0.7, "j0": 2e-13, "noise": 0.001, "j02": 2e-8}, {"second_diode": True}),
    ],
)
def test_uncertainties_cover_the_errors(truth, options):
    maps = fit_local_diode(*series(**truth), **options)
    for name, key in {"rs_local": "rs", "j0": "j0", "j02": "j02"}.items():
        if key in truth:
            assert 0.63 < np.mean(abs(maps[name] - truth[key]) < maps[f"{name}_sigma"]) < 0.75


def test_a_missing_second_diode_shows_in_the_residual():
    data = series(j02=5e-8)
    assert fit_local_diode(*data)["diode_residual"].min() > 3e-4
    assert fit_local_diode(*data, second_diode=True)["diode_residual"].max() < 1e-6


def test_bad_values_cost_a_pixel_only_that_point():
    net, *rest = series(pixels=(1, 5))
    net[0, 0, :3] = np.nan, -1, np.inf
    net[2:, 0, 3] = np.nan
    rs = fit_local_diode(net, *rest)["rs_local"][0]
    assert rs[[0, 1, 2, 4]] == pytest.approx(0.7, rel=1e-4)
    assert np.isnan(rs[3])


def test_one_light_level_gives_no_value():
    net, variance, vext, light, *_ = series(noise=0.01)
    maps = fit_local_diode(net[:4], variance[:4], vext[:4], light[:4], VT)
    assert all(np.isnan(values).all() for values in maps.values())


def test_two_images_and_equal_signal():
    net, _, vext, light, _, current = series(pixels=(1, 1))
    voc = VT * np.log(0.004 / 2e-13)
    ratio = net[1, 0, 0] / (1e-6 * np.exp(voc / VT))
    rs, _ = rs_from_two_images(ratio, ratio, voc, vext[1], light[1], current[1], VT)
    assert rs == pytest.approx(0.7, rel=1e-4)
    # One junction voltage of 0.63 V: 30 mA/cm² out under light, 10 mA/cm² in without it, through 0.5 Ω cm².
    assert rs_from_equal_signal(0.615, 0.635, 40) == pytest.approx(0.5)
