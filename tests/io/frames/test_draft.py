import numpy as np
import pytest
import tifffile
from PIL import Image

import lumimage
from lumimage.errors import InputError
from lumimage.io.frames.draft import draft_frame_table
from lumimage.io.frames.file_names import data_files
from lumimage.io.frames.name_hints import hints_from_name
from lumimage.settings import Settings


def blank_frames(folder, *names, shape=(6, 8)):
    for name in names:
        (folder / name).parent.mkdir(exist_ok=True)
        tifffile.imwrite(folder / name, np.ones(shape, "u2"), photometric="minisblack")


@pytest.mark.parametrize(
    ("name", "hints"),
    [
        ("cell1A_620mV_50ms_0.5suns.tif", {"voltage_V": "0.62", "exposure_s": "0.05", "suns": "0.5"}),
        (
            "EL_-0p5V_0.096A_25°C.tif",
            {"voltage_V": "-0.5", "current_A": "0.096", "suns": "0", "temperature_K": "298.15"},
        ),
        ("x_35mA_cm2.tif", {"current_mA_cm2": "35"}),
        ("darks/001.tif", {"kind": "dark"}),
        ("flat_dark_1s.tif", {"kind": "dark", "exposure_s": "1"}),
        ("dark_0.62V.tif", {"voltage_V": "0.62", "suns": "0"}),
        ("FlatField2.tif", {"kind": "flat"}),
        ("laser_3.hdr", {"kind": "laser"}),
        ("cell_laser_on.tif", {}),
        ("cell-0.5V.tif", {"voltage_V": "?"}),
        ("cell_m0.5V.tif", {"voltage_V": "?"}),
        ("cell_0_62V.tif", {"voltage_V": "?"}),
        ("0.5V_to_0.7V_1e-3s.tif", {"voltage_V": "?", "exposure_s": "?"}),
    ],
)
def test_hints_from_names(name, hints):
    assert hints_from_name(name) == {"kind": "signal", **hints}


def test_a_draft_of_well_named_files_opens_as_it_is(tmp_path, cli):
    blank_frames(tmp_path, "dark/1_50ms.tif", "EL_0.7V_50ms.tif", "EL_0.62V_50ms.tif")
    (tmp_path / "notes.txt").write_text("Monday", encoding="utf-8")
    (tmp_path / "broken.tif").write_bytes(b"II")
    status, output = cli("init", tmp_path)
    assert status == 0
    assert "1 dark, 2 signal" in output
    assert "broken.tif" in output
    measurement = lumimage.open(tmp_path)
    assert measurement.voltage.tolist() == [0.62, 0.7]
    assert [frame.exposure_s for frame in measurement.frames_of("dark")] == [0.05]


@pytest.mark.parametrize(
    ("names", "column"),
    [
        (["0.6V.tif", "0.7V.tif"], "suns"),
        (["EL_0.6V.tif", "EL_other.tif"], "voltage_V"),
        (["a_1sun.tif", "b.tif"], "suns"),
        (["Isc_1sun.tif", "Voc_1sun.tif"], "voltage_V"),
        (["dark.tif", "a_5ms.tif"], "exposure_s"),
    ],
)
def test_a_draft_with_gaps_does_not_run(tmp_path, cli, names, column):
    blank_frames(tmp_path, *names)
    assert f"Replace each ? in {column}" in cli("init", tmp_path)[1]
    with pytest.raises(InputError, match=f"'{column}' still holds"):
        lumimage.open(tmp_path)


def test_a_stack_that_may_be_a_sweep_gets_a_row_for_each_page(tmp_path):
    blank_frames(tmp_path, "darks.tif", "sweep.tif", shape=(3, 6, 8))
    columns = draft_frame_table(tmp_path, Settings())
    assert columns["page"] == ["", "0", "1", "2"]
    assert columns["voltage_V"] == [""] * 4


def test_the_pattern_fills_the_draft(tmp_path):
    blank_frames(tmp_path, "a_620.tif", "dark.tif")
    columns = draft_frame_table(tmp_path, Settings(frames={"pattern": "{cell}_{voltage_mV}.tif"}))
    assert (columns["voltage_V"], columns["cell"], columns["kind"]) == (
        ["0.62", ""],
        ["a", ""],
        ["signal", "dark"],
    )


def test_init_never_overwrites(tmp_path, cli):
    blank_frames(tmp_path, "a.tif")
    mine = {"frames.tsv": "file\na.tif\n", "lumimage.toml": "# mine\n"}
    for name, text in mine.items():
        (tmp_path / name).write_text(text, encoding="utf-8")
    status, output = cli("init", tmp_path)
    assert (status, output.count("Kept")) == (0, 2)
    assert {
        path.name: path.read_text(encoding="utf-8") for path in tmp_path.iterdir() if path.suffix != ".tif"
    } == mine


def test_init_needs_a_folder_with_data(tmp_path, cli):
    assert cli("init", tmp_path / "absent")[0] == 2
    assert cli("init", tmp_path)[0] == 2
    assert not list(tmp_path.iterdir())


def test_a_jpeg_beside_its_raw_file_is_not_listed(tmp_path):
    for name in ("a.CR2", "a.JPG", "b.jpg"):
        (tmp_path / name).touch()
    assert data_files(tmp_path, Settings()) == ["a.CR2", "b.jpg"]


@pytest.mark.parametrize(("iso", "warned"), [(100, False), (400, True)])
def test_a_camera_that_changes_its_iso_biases_every_map(tmp_path, iso, warned):
    for name, value in (("0.6V.jpg", 100), ("0.7V.jpg", iso)):
        exif = Image.Exif()
        exif[0x8769] = {0x8827: value}
        Image.new("L", (8, 8), 100).save(tmp_path / name, exif=exif)
    checks = lumimage.open(tmp_path, overrides={"frames.pattern": "{voltage_V}V.jpg"}).findings.checks
    assert any((c.name, c.outcome) == ("camera-setting-changed", "biased") for c in checks) == warned
