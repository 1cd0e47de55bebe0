"""Whatever is done to a text file, its reader returns or raises InputError."""

import io
from contextlib import suppress

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings, strategies as st

from lumimage.errors import InputError
from lumimage.io.curves.spectra import open_spectra
from lumimage.io.frames.name_hints import hints_from_name
from lumimage.io.frames.table import read_frame_columns, read_frames
from lumimage.io.tables.headers import parse_header
from lumimage.io.tables.reader import read_table
from lumimage.io.units import conversion
from lumimage.model.findings import Findings
from lumimage.settings import Settings

FRAMES = (
    "cell\nfile,page,kind,Exposure (ms),voltage_V,Energy (eV),n\na.npy,0,dark,10,,,\na.npy,,,10,0.6,1.2,x\n"
)
SPECTRA = [
    "Exposure: 5 ms\nWavelength;Flux\nnm;W/m2/nm\n700,5;1\n710;2,5\n720;3\nend\n",
    "x (um)\ty (um)\t700\t710\t720\n0\t0\t1\t2\t3\n0\t5\t1\t2\t3\n5\t0\t1\t2\t3\n5\t5\t1\t2\t3\n",
    "LuQY (%)\t0.5\t0.4\nLaser intensity (suns)\t1\t0\n"
    "Wavelength (nm)\tFlux (photons/s/cm²/nm)\n700\t1\t2\n710\t1\t2\n720\t1\t2\n",
    "#bins\n3\n#no\n0\n#ns/bin\n1\n#counts\n5\n4\n3\n",
]
PIECES = [
    *"\n\r\t ,;|\"'#%()[]{}*/\\-.:=?0\0µ²٣\x1f",
    "\n\n",
    "1e308",
    "-1e308",
    "1e-320",
    "9" * 400,
    "nan",
    "1,234",
    "..",
    "file",
    "s",
]
EDITS = st.lists(
    st.tuples(
        st.floats(0, 1), st.integers(0, 12), st.sampled_from(PIECES).map(str.encode) | st.binary(max_size=3)
    ),
    min_size=1,
    max_size=5,
)


def damaged(content, edits):
    for place, length, piece in edits:
        start = int(place * len(content))
        content = content[:start] + piece + content[start + length :]
    return content


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("damaged")
    np.save(folder / "a.npy", np.ones((4, 4)))
    return folder


def check_frame_table(path):
    with suppress(InputError):
        frames, _ = read_frames(path.parent, Settings(frames={"table": str(path)}), Findings())
        assert all(frame.seconds > 0 and 0 <= frame.page < frame.source.pages for frame in frames)
    with suppress(InputError):
        assert len({len(cells) for cells in read_frame_columns(path).values()}) == 1


@settings(max_examples=120)
@given(st.sampled_from(",;\t "), EDITS)
def test_frame_tables(folder, delimiter, edits):
    (path := folder / "table.txt").write_bytes(damaged(FRAMES.replace(",", delimiter).encode(), edits))
    check_frame_table(path)


@settings(max_examples=200)
@given(st.sampled_from(SPECTRA), st.sampled_from("\t ,"), EDITS)
def test_spectra_and_tables_of_numbers(folder, text, delimiter, edits):
    (path := folder / "spectrum.txt").write_bytes(damaged(text.replace("\t", delimiter).encode(), edits))
    with suppress(InputError):
        source = open_spectra(path, Settings())
        assert source.read(0).shape == source.shape
        assert np.isfinite(source.axis).all()
        assert len(source.header) in (0, source.pages)
    with suppress(InputError):
        table = read_table(path)
        table.stated("exposure", "luqy", unit="s")
        assert np.isfinite(table.numbers(0, "nm", assume="um")).all()


@given(EDITS)
def test_workbooks(folder, edits):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for line in FRAMES.splitlines():
        book.active.append(line.split(","))
    book.save(content)
    # Overwriting leaves the archive's directory in place, so that the damage reaches further in.
    same_length = [(place, len(piece), piece) for place, _, piece in edits]
    (path := folder / "table.xlsx").write_bytes(damaged(content.getvalue(), same_length))
    check_frame_table(path)


@settings(max_examples=100)
@given(EDITS)
def test_patterns_headers_and_names(folder, edits):
    def text(sample):
        return damaged(sample.encode(), edits).decode(errors="replace")

    with suppress(InputError):
        assert read_frames(folder, Settings(frames={"pattern": text("*{name}*.npy")}), Findings())[0]
    found = conversion(parse_header(text("J (mA/cm²)")).unit or "", "A/m2")
    assert found is None or 0 < found[0] < np.inf
    assert "kind" in hints_from_name(text("EL_0.62V_50ms") + "x.tif")
