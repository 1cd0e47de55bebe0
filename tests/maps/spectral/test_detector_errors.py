"""A detector that was never tested has a share in the budget of each spectral figure."""

import pytest
from builders import run

FIGURES = (
    "qfls_eV",
    "qfls_ere_eV",
    "photon_flux_cm2_s",
    "ere",
    "voc_rad_V",
    "loss_nonradiative_V",
    "urbach_energy_eV",
)


def test_nonlinearity_reaches_the_figures_in_proportion_to_its_stated_size(test_images):
    small, large = (
        run(test_images / "absorber_cube", uncertainty__linearity=error).findings().results
        for error in (0.01, 0.02)
    )
    for name in FIGURES:
        share = small[name].budget["camera-nonlinear"]
        assert share > 0
        assert large[name].budget["camera-nonlinear"] == pytest.approx(2 * share, rel=0.05)
