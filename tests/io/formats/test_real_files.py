"""Files from other labs' cameras. Skipped where they are absent."""

import numpy as np
import pytest
from builders import run
from format_builders import exposures, opened, pages


@pytest.fixture
def real(shared):
    return shared / "measured/formats"


@pytest.mark.parametrize(
    ("name", "count", "shape"),
    [
        ("test.sif", 1, (256, 256)),
        ("spestack_test.spe", 5, (128, 128)),
        ("lightfield_demo.spe", 10, (77, 1024)),
        ("Cam1_0001A.b16", 1, (1040, 1392)),
        ("ELLoweff_undist.tiff", 1, (512, 640)),
    ],
)
def test_each_image_gives_a_map_with_no_table(real, name, count, shape):
    vint = run(real / name, ["vint"], voltage__offset=0.4, sample__mask="none").maps["vint"].values
    assert vint.shape == (count, *shape)
    assert np.isfinite(vint).mean() > 0.2


def test_values_and_headers(real):
    image = opened(real / "test.sif")
    assert (image.read(0).min(), image.read(0).max()) == (690, 15834)
    assert exposures(image) == pytest.approx([0.01457], abs=1e-5)
    spectra = opened(real / "measurement.sif")
    assert (spectra.pages, spectra.shape, spectra.axis_unit) == (20, (1, 1, 1024), "nm")
    cube = opened(real / "corn-kernel-hyperspectral.hdr")
    assert (cube.shape, list(cube.notes)) == ((31, 43, 580), ["byte-order-assumed"])
    signed = opened(real / "ELLoweff_undist.tiff").read(0)
    assert (signed.min(), signed.max()) == (-3, 349)
    assert np.flatnonzero(np.isnan(opened(real / "Cam1_0001A.b16").read(0))).tolist()[:14] == list(range(14))


@pytest.mark.parametrize("region", [0, 1])
def test_spe_regions_equal_those_of_another_reader(real, region):
    from spexread import read_spe_file

    theirs = read_spe_file(real / "lightfield_demo.spe")[f"ROI {region}"].dropna("y")
    ours = pages(opened(real / "lightfield_demo.spe", frames={"region": region}))
    np.testing.assert_array_equal(ours, theirs.transpose("frame", "y", "x"))


def test_false_colour_is_refused(real, cli, tmp_path):
    status, printed = cli(
        "run", real / "false_colour_el.png", "--out", tmp_path / "out", "--set", "voltage.offset=0.4"
    )
    assert (status, "false-colour picture" in printed) == (2, True)
