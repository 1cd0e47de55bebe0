import csv
import json

import numpy as np
import pytest
from builders import SHAPE, glow, ideal_diode, run, voc, write_folder
from hypothesis import given, strategies as st

from lumimage import InputError
from lumimage.regions.files import Marks, read_marks, write_marks
from lumimage.regions.shapes import Line, Region

LEFT = Region("Left µ", ((-0.5, -0.5), (-0.5, 15.5), (23.5, 15.5), (23.5, -0.5)), "polygon", 1)
VERSION_1 = {
    "format_version": 1,
    "generator": "lumimage regions",
    "shape": [24, 32],
    "shapes": [{"name": "Cut", "kind": "line", "colour": 2, "vertices": [[0, 0], [5, 9.5]]}],
}
corner = st.tuples(st.floats(-99, 99), st.floats(-99, 99))


@given(st.text(), st.tuples(*[corner] * 4), st.sampled_from(["polygon", "ellipse"]))
def test_marks_come_back_as_they_were_written(tmp_path, name, corners, kind):
    marks = Marks(
        SHAPE, (Region(name, corners, kind, 3), Region("p", corners[:1], "pixel")), (Line(name, corners),)
    )
    write_marks(tmp_path / "marks.json", marks)
    assert read_marks(tmp_path / "marks.json") == marks


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_of_version_1_opens(tmp_path, encoding):
    (path := tmp_path / "marks.json").write_text(json.dumps(VERSION_1), encoding=encoding)
    assert read_marks(path) == Marks(SHAPE, (), (Line("Cut", ((0, 0), (5, 9.5)), 2),))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"format_version": 2}, "Upgrade"),
        ({"generator": "lumimage"}, "another program"),
        ({"shape": None}, "not a file of regions"),
        ({"shapes": [{"name": "Cut"}]}, "lacks 'kind'"),
        ({"shapes": [{**VERSION_1["shapes"][0], "kind": "ellipse"}]}, "make no ellipse"),
        ({"shapes": [{**VERSION_1["shapes"][0], "vertices": [[0, 0], [float("nan"), 1]]}]}, "make no line"),
    ],
)
def test_a_wrong_file_is_refused_by_name(tmp_path, change, words):
    (path := tmp_path / "marks.json").write_text(json.dumps(VERSION_1 | change), encoding="utf-8")
    with pytest.raises(InputError, match=rf"marks\.json.*{words}"):
        read_marks(path)


def test_the_command_tabulates_saved_regions_and_refuses_those_of_another_size(tmp_path, cli):
    step = np.where(np.arange(SHAPE[1]) < 16, -0.01, 0.0)
    rows = [{**ideal_diode(vint), "image": glow(vint + step)} for vint in (0.65, voc())]
    folder = write_folder(tmp_path / "cell", rows, '[sample]\nmask = "none"\n[voltage]\noffset = 0.4\n')
    command = ["regions", run(folder, ["vint"]).save(tmp_path / "out"), "--regions", tmp_path / "marks.json"]
    write_marks(tmp_path / "marks.json", Marks(SHAPE, (LEFT,)))
    assert cli(*command, "--out", tmp_path / "table.csv")[0] == 0
    with (tmp_path / "table.csv").open(encoding="utf-8-sig") as file:
        found = [(row["region"], float(row["value"]), row["pixels"]) for row in csv.DictReader(file)]
    assert found == [("Left µ", pytest.approx(vint - 0.01, abs=1e-5), "384") for vint in (0.65, voc())]

    write_marks(tmp_path / "marks.json", Marks((48, 64), (LEFT,)))
    status, said = cli(*command, "--out", tmp_path / "other.csv")
    assert (status, "64 × 48" in said) == (2, True)
