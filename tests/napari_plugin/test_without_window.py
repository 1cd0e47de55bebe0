"""What the plugin does with no display."""

import subprocess
import sys
from importlib.resources import files

import numpy as np
import pytest
from builders import ideal_diode, run, voc, write_folder
from lumimage_napari import samples
from lumimage_napari.data.planes import Picture, Planes
from lumimage_napari.data.session import Request, open_path, run_analysis

from lumimage.simulation.scene import scenes


def test_the_core_imports_no_qt(test_images):
    code = (
        "import sys, lumimage, lumimage.cli, lumimage.regions.charts; lumimage.cli.build_app();"
        f"lumimage.analyze(lumimage.open({str(test_images / 'cigs_cell')!r}));"
        "sys.exit(any(name in sys.modules for name in ('qtpy', 'PySide6', 'napari', 'magicgui')))"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_view_names_what_is_missing(cli, monkeypatch, tmp_path):
    assert cli("view", tmp_path / "absent")[0] == 2
    assert cli("view", "--follow")[0] == 2
    monkeypatch.setattr("lumimage.cli.view.find_spec", lambda name: None)
    status, said = cli("view", tmp_path)
    assert status == 1
    assert "lumimage[gui]" in said


def test_the_manifest_offers_each_scene_as_a_sample():
    from npe2 import PluginManifest

    manifest = PluginManifest.from_file(str(files("lumimage_napari") / "napari.yaml"))
    assert {sample.key for sample in manifest.contributions.sample_data} == set(scenes())
    for sample in manifest.contributions.sample_data:
        assert getattr(samples, sample.key).args == (sample.key,)
        assert "simulated" in sample.display_name


@pytest.mark.parametrize(
    "key", [1, -1, (0, 2), (slice(1, 2), slice(None), 3), (..., 1), (1, ...), ..., (1, 2, 3)]
)
def test_planes_index_like_an_array(key):
    array = np.arange(24, dtype=np.float32).reshape(2, 3, 4)
    np.testing.assert_array_equal(Planes(array.shape, array.dtype, array.__getitem__)[key], array[key])


def test_colours_pass_over_nan_and_a_hot_pixel_among_tiny_values():
    image = np.linspace(1e-13, 2e-13, 2500, dtype=np.float32).reshape(50, 50)
    image[0, :2] = np.nan, 1.0
    picture = Picture("j0", "", "A/cm²", Planes(image.shape, image.dtype, lambda _: image), None, scale="log")
    assert picture.limits(0) == pytest.approx((1e-13, 2e-13), rel=0.02, abs=0)


@pytest.fixture
def cell(tmp_path):
    return write_folder(tmp_path / "cell", [ideal_diode(0.65), ideal_diode(voc())], '[sample]\nmask = "none"')


def test_results_do_not_probe_frames_that_have_changed_since(cell, tmp_path):
    out = run(cell).save(tmp_path / "out")
    assert open_path(Request(out)).run.measurement is not None
    write_folder(cell, [ideal_diode(0.6), ideal_diode(0.65), ideal_diode(voc())])
    assert open_path(Request(out)).run.measurement is None


def test_a_scratch_folder_goes_with_its_run(cell):
    import gc

    made = run_analysis("cell", Request(cell), Request(cell).open(), {"signal"}, lambda share: None)
    folder = made.folder
    assert "signal" not in made.results.maps
    assert (folder / "report.html").is_file()
    del made
    gc.collect()
    assert not folder.parent.exists()
