import re
import subprocess
import sys

import pytest
import tifffile
from builders import glow, ideal_diode, voc, write_folder

import lumimage


@pytest.fixture
def cell(tmp_path):
    return write_folder(tmp_path / "cell", [ideal_diode(voc() + step) for step in (-0.02, 0, 0.01)])


def drop_file_column(cell):
    (cell / "frames.csv").write_text("voltage_V,suns\n0.5,1\n", encoding="utf-8")


@pytest.mark.parametrize(
    ("damage", "options", "named"),
    [
        (lambda cell: (cell / "1.tif").unlink(), [], ["1.tif", "frames.csv"]),
        (lambda cell: tifffile.imwrite(cell / "2.tif", glow(0.6, (8, 8))), [], ["2.tif", "8 x 8", "24 x 32"]),
        (lambda cell: (cell / "0.tif").write_bytes((cell / "0.tif").read_bytes()[:900]), [], ["0.tif"]),
        (drop_file_column, [], ["frames.csv", "file"]),
        (None, ["--set", "sample.area=1"], ["sample.area", "sample.area_cm2"]),
        (None, ["--set", "sample.mask"], ["section.key=value"]),
        (None, ["--maps", "vnit"], ["vnit", "Did you mean vint"]),
        (None, ["--maps", "vint_sigma"], ["vint_sigma", "camera.gain_e_per_count"]),
    ],
)
def test_bad_input_exits_with_2_and_names_the_cause(cli, cell, tmp_path, damage, options, named):
    if damage:
        damage(cell)
    status, text = cli("run", cell, "--out", tmp_path / "out", *options)
    assert status == 2
    assert all(word in text for word in named), text
    assert [path.name for path in tmp_path.iterdir()] == ["cell"]


def test_a_run_ends_with_the_key_figures(cli, cell, tmp_path):
    status, text = cli("run", cell, "--out", tmp_path / "out", "--maps", "vint, rs")
    assert status == 0
    shown = re.search(r"Voc at 1 sun +(\S+) ± \S+ mV", text.partition("Key figures")[2])[1]
    assert float(shown) == pytest.approx(1e3 * voc(), abs=0.05)
    assert set(lumimage.load(tmp_path / "out").maps) == {"vint", "rs", "flags"}


def test_a_lone_stack_is_one_point_per_page(cli, tmp_path):
    tifffile.imwrite(tmp_path / "stack.tif", [glow(v) for v in (0.6, 0.6, 0.65)], photometric="minisblack")
    assert (
        cli("run", tmp_path / "stack.tif", "--out", tmp_path / "out", "--set", "voltage.offset=0.4")[0] == 0
    )
    assert lumimage.load(tmp_path / "out").curves["vint_V"].tolist() == pytest.approx([0.6, 0.6, 0.65])


def test_simulate_writes_only_into_an_empty_folder(cli, tmp_path):
    assert cli("simulate", tmp_path / "new", "--size", "40x32")[0] == 0
    assert lumimage.open(tmp_path / "new").shape == (32, 40)
    assert cli("simulate", tmp_path / "new")[0] == 2


def test_help_loads_no_heavy_library():
    code = "import sys; from lumimage.cli import main; main(['--help']); print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], encoding="locale").endswith("False\n")
