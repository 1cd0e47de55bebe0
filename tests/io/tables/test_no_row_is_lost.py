"""Each row of numbers in a table is used or reported."""

from contextlib import suppress
from itertools import zip_longest

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from lumimage.errors import InputError
from lumimage.io.curves.decay import read_decay
from lumimage.io.curves.jv import read_light_jv, read_voc_series
from lumimage.io.curves.lamp import read_lamp
from lumimage.io.curves.spectra import open_spectra
from lumimage.io.frames.table import read_frames
from lumimage.io.tables.reader import read_table
from lumimage.model.findings import Findings
from lumimage.settings import Settings

COUNT = 12
STEPS = np.arange(COUNT)
FILLED = [(1, 1, 1, 1), (0, 0, 1, 1), (1, 1, 0, 0), (1, 1, 1, 0), (0, 1, 1, 1), (1, 0, 1, 0)]
BLOCKS = st.tuples(st.sampled_from([*FILLED, (1,) * 6, "comment", "Remarks", "a,b,c,d"]), st.integers(1, 6))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("rows") / "table.txt"


@settings(max_examples=200)
@given(st.lists(BLOCKS, min_size=1, max_size=5), st.sampled_from(",;\t "), st.booleans())
def test_any_table(path, blocks, gap, headed):
    lines, numeric = ["a,b,c,d"] * headed, []
    for form, count in blocks:
        for _ in range(1 if isinstance(form, str) else count):
            if form in ("Remarks", "a,b,c,d"):
                lines.append(form)
                continue
            cells = [f"{len(lines)}.5" * filled for filled in (FILLED[0] if form == "comment" else form)]
            lines.append("# " * (form == "comment") + ",".join(cells))
            numeric.append(len(lines))
    path.write_text("\n".join(lines).replace(",", gap), encoding="utf-8")
    with suppress(InputError):
        table = read_table(path)
        table.matrix(range(len(table.headers)))
        assert set(numeric) <= {row.line for row in (*table.rows, *table.unused)}
        assert ("unused-rows" in table.notes) == bool(table.unused)


def spectrum(path):
    source = open_spectra(path, Settings())
    return np.isfinite(source.read(0)).sum(), source.notes


def with_findings(read):
    findings = Findings()
    return read(findings), {notice.code for notice in findings.warnings}


READERS = {
    "Wavelength (nm),Counts": (700 + STEPS, 5 + STEPS, spectrum),
    "Time (ns),Counts": (
        STEPS,
        50 - STEPS,
        lambda p: with_findings(lambda f: read_decay(p, findings=f)[0].size),
    ),
    "Wavelength (nm),Irradiance": (
        700 + STEPS,
        5 + STEPS,
        lambda p: with_findings(lambda f: read_lamp(p, f).values.size),
    ),
    "suns,Voc (V)": (1 + STEPS, 0.6 + STEPS / 200, lambda p: ((s := read_voc_series(p)).voc.size, s.notes)),
    "V (V),J (mA/cm2)": (
        STEPS / 16,
        30 - STEPS**3 / 20,
        lambda p: ((c := read_light_jv(p)).voltage.size, c.notes),
    ),
}


@settings(max_examples=100)
@given(
    st.sampled_from(list(READERS)),
    st.integers(1, 40),
    st.tuples(st.integers(0, 5), st.integers(0, 5)),
    st.booleans(),
    st.sampled_from(",;\t"),
    st.sampled_from(["", "NaN", "--"]),
)
def test_a_data_set_is_whole_whatever_stands_beside_it(path, header, length, starts, left, gap, blank):
    *columns, read = READERS[header]
    empty = f"{blank},{blank}"
    own = [header, *[empty] * starts[0], *(f"{x:.4f},{y:.4f}" for x, y in zip(*columns, strict=True))]
    other = ["Angle,Width", *[empty] * starts[1], *(f"{row},{row % 3}" for row in range(length))]
    rows = zip_longest(*((other, own) if left else (own, other)), fillvalue=empty)
    path.write_text("\n".join(map(",".join, rows)).replace(",", gap), encoding="utf-8")
    used, notes = read(path)
    assert (used, "unused-rows" in notes) == (COUNT, False)


@pytest.mark.parametrize("header", READERS)
@pytest.mark.parametrize("form", ["1,2,3\n{header}\n{rows}", "{header}\n{rows}\n# 9,9"])
def test_every_reader_reports_what_it_leaves_out(path, header, form):
    *columns, read = READERS[header]
    rows = "\n".join(f"{x:.4f},{y:.4f}" for x, y in zip(*columns, strict=True))
    path.write_text(form.format(header=header, rows=rows), encoding="utf-8")
    used, notes = read(path)
    assert (used, "unused-rows" in notes) == (COUNT, True)


def test_spectra_of_different_lengths_side_by_side(path):
    path.write_text("nm,a,nm,b\n700,1,700,4\n710,2,710,5\n720,3,720,6\n,,730,7\n", encoding="utf-8")
    source = open_spectra(path, Settings())
    assert source.axis.tolist() == [700, 710, 720, 730]
    np.testing.assert_array_equal(source.data.squeeze(), [[1, 2, 3, np.nan], [4, 5, 6, 7]])
    path.write_text("nm,a,nm,b\n700,1,800,4\n710,2,810,5\n720,3,820,6\n,,830,7\n", encoding="utf-8")
    with pytest.raises(InputError, match=r"frames\.dataset"):
        open_spectra(path, Settings())
    for choice, axis in (("a", [700, 710, 720]), (4, [800, 810, 820, 830])):
        assert open_spectra(path, Settings(frames={"dataset": choice})).axis.tolist() == axis


def test_frames_above_the_header_or_commented_out(tmp_path):
    for name in "abc":
        np.save(tmp_path / f"{name}.npy", np.ones((4, 4)))
    (tmp_path / "frames.csv").write_text("a.npy,1\nfile,suns\nb.npy,1\n#c.npy,1\n", encoding="utf-8")
    findings = Findings()
    assert len(read_frames(tmp_path, Settings(), findings)[0]) == 1
    assert [(one.code, "line 1." in one.message) for one in findings.warnings] == [("unused-rows", True)]
    assert "line 4" in findings.assumptions[0]
