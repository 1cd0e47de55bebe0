"""What the plugin does with no display."""

import subprocess
import sys
from importlib.resources import files

import numpy as np
import pytest
import tifffile
from builders import ideal_diode, run, voc, write_folder
from hypothesis import given, strategies as st
from lumimage_napari import reader, samples
from lumimage_napari.data import setups, tables
from lumimage_napari.data.planes import LayerPicture, Planes
from lumimage_napari.data.recipes import assignment
from lumimage_napari.data.session import Request, open_path, run_analysis
from lumimage_napari.data.units import fitting_unit
from lumimage_napari.data.words import plain, title_of, with_decimal_point

from lumimage.io.settings_file import parse_assignments, setting_fields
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
    picture = LayerPicture(
        "j0", "", "A/cm²", Planes(image.shape, image.dtype, lambda _: image), None, scale="log"
    )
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


@given(st.floats(-25, 20), st.sampled_from(["A/cm²", "1/(cm² s)", "1", "V"]))
def test_a_fitting_unit_gives_short_numbers(power, units):
    image = np.full((3, 3), 10.0**power)
    image[0, 0] = np.nan
    assert 0.05 <= image[1, 1] * fitting_unit(units, image).factor < 1e5


@pytest.mark.parametrize(
    ("units", "value", "text", "shown"),
    [
        ("A/cm²", 1.2e-13, "fA/cm²", 120),
        ("V", -0.004, "mV", -4),
        ("V", 0.65, "V", 0.65),
        ("1/(cm² s)", 3e13, "10¹² /(cm² s)", 30),
        ("1", 2e-5, "10⁻⁶", 20),
        ("suns", 0.002, "10⁻³ suns", 2),
    ],
)
def test_a_fitting_unit_says_its_factor(units, value, text, shown):
    unit = fitting_unit(units, np.full((2, 2), value))
    assert (unit.text, value * unit.factor) == (text, pytest.approx(shown))


values = st.text(st.characters(codec="utf-8", exclude_categories=["Cc"])) | st.booleans() | st.integers(-9, 9)


@given(values | st.floats(allow_nan=False, allow_infinity=False) | st.lists(st.floats(0, 9)))
def test_a_setting_reaches_the_command_line_unchanged(value):
    assert parse_assignments([assignment("a.b", value)]) == {"a.b": value}


def test_a_stack_with_no_table_keeps_its_frames_apart(tmp_path, monkeypatch):
    monkeypatch.setattr("platformdirs.user_cache_path", lambda *_, **__: tmp_path / "cache")
    for level in (1, 2, 3):
        tifffile.imwrite(tmp_path / f"shot{level}.tif", np.full((8, 8), 100 * level, np.uint16))
    files = [str(tmp_path / f"shot{level}.tif") for level in (1, 3)]
    ((frames, _, _),) = reader.get_reader(files)(files)
    assert np.asarray(frames)[:, 0, 0].tolist() == [100, 300]


def test_a_log_is_joined_to_the_pages_of_a_stack(tmp_path):
    tifffile.imwrite(tmp_path / "sweep.tif", np.ones((2, 8, 8), np.float32), photometric="minisblack")
    (tmp_path / "meter.csv").write_text("Voltage (mV),Current (mA)\n600,-5\n650,-20\n", encoding="utf-8")
    columns = {"file": ["sweep.tif"], "kind": ["signal"], "Voltage (mV)": ["?"]}
    checked = tables.checked(Request(tmp_path).changed("frames.log", "meter.csv"), columns)
    assert checked.logged == {0: "0.6 V, -5 mA …"}
    assert "no bias that could confirm it" in checked.note
    assert "Type the cell's area" in checked.note


def test_messages_and_titles_hold_no_command_line_words():
    said = (
        '--set: sample.area_cm2 is wrong. Give --r-si, or run `lumimage init "a b"` on my--cell/frames.log.'
    )
    assert plain(said) == (
        "“Cell area (cm²)” is wrong. Give “Wafer's sheet resistance”, or run “Edit the frame table” on "
        "my--cell/frames.log."
    )
    titles = [title_of(key) for key in setting_fields()]
    assert not any("_" in title for title in titles)
    assert len(set(titles)) == len(titles)


@given(st.floats(-1e9, 1e9))
def test_a_decimal_comma_is_read(number):
    assert float(with_decimal_point(f"{number:.17e}".replace(".", ","))) == number


def test_a_kept_set_up_loses_nothing_of_the_users(cell, tmp_path, monkeypatch):
    monkeypatch.setattr("platformdirs.user_cache_path", lambda *_, **__: tmp_path / "cache")
    before = {file.name: file.read_bytes() for file in cell.iterdir()}
    request = setups.with_table(Request(cell).changed("sample.area_cm2", 0.5), {"file": ["1.tif"]})
    for _ in range(2):
        assert setups.keep_in_folder(request) == Request(cell)
    assert {file.name for file in cell.iterdir()} - set(before) == {"frames_2.csv", "lumimage_before.toml"}
    assert (cell / "lumimage_before.toml").read_bytes() == before["lumimage.toml"]
    assert (cell / "frames.csv").read_bytes() == before["frames.csv"]
    moved = Request(cell.rename(tmp_path / "moved")).open()
    assert (len(moved.frames), moved.settings.sample.area_cm2, moved.settings.sample.mask) == (1, 0.5, "none")


@pytest.mark.parametrize(
    ("name", "numbers"),
    [("c7-680_1.h5", ["7", "680", "1"]), ("a_-0.5V_0p25s.tif", ["-0.5", "0p25"]), ("dark.tif", [])],
)
def test_a_name_falls_into_text_and_numbers(name, numbers):
    pieces = tables.name_pieces(name)
    assert ("".join(pieces), pieces[1::2]) == (name, numbers)
