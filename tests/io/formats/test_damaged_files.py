"""Whatever is done to a camera file, its reader returns or raises InputError, and allocates little."""

import struct
import tracemalloc
from contextlib import contextmanager, suppress

import format_builders as write
import h5py
import numpy as np
import pytest
import tifffile
from format_builders import IMAGE_FILES, STACK, opened, pages
from hypothesis import given, settings, strategies as st
from PIL import Image

from lumimage.errors import InputError


def _dng(path):
    write.dng(path, np.tile(STACK[0], (4, 4)))


def _wdf(path):
    places = [(5 * x, 5 * y) for y in range(2) for x in range(3)]
    write.wdf(path, STACK[0], np.arange(8.0), grid=(0, 3, 2), places=places, flags=[0] * 6)


FILES = IMAGE_FILES | {
    "cube.hdr": write.envi,
    "frames.sif": write.sif,
    "frame.dng": _dng,
    "map.wdf": _wdf,
    "colour.jpg": lambda path: Image.new("RGB", (16, 16), (90, 80, 85)).save(path),
}
PIECES = [
    b"\0\0\0\0",
    b"\xff\xff\xff\xff",
    b"\xff\xff\xff\x7f",
    b"\x7f",
    b"\x01",
    b"99999999",
    b"-",
    b"{",
    b"nan",
]
EDITS = st.lists(
    st.tuples(st.integers(0, 2**20), st.sampled_from(PIECES) | st.binary(min_size=1, max_size=3)),
    min_size=1,
    max_size=4,
)


def overwritten(content, edits):
    """Only where the file is not padding, or most edits would miss its header."""
    changed, places = bytearray(content), [at for at, byte in enumerate(content) if byte not in b"\0 "]
    for choice, piece in edits:
        start = places[choice % len(places)]
        changed[start : start + len(piece)] = piece
    return bytes(changed)


@contextmanager
def allocating_under(megabytes):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < megabytes * 2**20
    finally:
        tracemalloc.stop()


def check_read_or_refused(path):
    with allocating_under(100), suppress(InputError):
        source = opened(path)
        for page in {0, source.pages - 1}:
            values = source.read(page)
            assert (values.shape, values.dtype) == (source.shape, source.dtype)


@pytest.fixture(scope="module", params=FILES)
def sound(request, tmp_path_factory):
    """A file, and its content."""
    path = tmp_path_factory.mktemp("damaged") / request.param
    FILES[request.param](path)
    pages(opened(path))
    return path, path.read_bytes()


@settings(max_examples=30)
@given(edits=EDITS)
def test_overwritten_bytes(sound, edits):
    path, content = sound
    path.write_bytes(overwritten(content, edits))
    check_read_or_refused(path)


@given(edits=EDITS)
def test_overwritten_bytes_of_an_andor_header(shared, tmp_path, edits):
    content = (shared / "measured/formats/measurement.sif").read_bytes()
    (tmp_path / "a.sif").write_bytes(overwritten(content[:3000], edits) + content[3000:])
    check_read_or_refused(tmp_path / "a.sif")


@settings(max_examples=15)
@given(cut=st.integers(0, 2**20))
def test_a_cut_off_file_is_refused_or_has_lost_no_pixel(sound, cut):
    path, content = sound
    path.write_bytes(content)
    whole = pages(opened(path))
    path.write_bytes(content[: cut % len(content)])
    try:
        np.testing.assert_array_equal(pages(opened(path)), whole)
    except InputError as error:
        assert path.name in str(error)


def _patched(writer, offset, code, *values):
    def write_patched(path):
        writer(path)
        content = bytearray(path.read_bytes())
        struct.pack_into(code, content, offset, *values)
        path.write_bytes(content)

    return write_patched


def _cut(writer, end):
    def write_cut(path):
        writer(path)
        path.write_bytes(path.read_bytes()[:end])

    return write_cut


def _huge_dng(path):
    _dng(path)
    with tifffile.TiffFile(path, mode="r+b") as file:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            file.pages.first.tags[tag].overwrite(15_000)


def _unwritten_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("data", (1000, 10_000, 10_000), "u2", chunks=(1, 100, 100))


def _huge_npy(path):
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (10**5,) * 3}
        )


def _huge_envi(path):
    write.envi(path)
    path.write_text(
        path.read_text(encoding="utf-8").replace("lines = 6", "lines = 2000000000"), encoding="utf-8"
    )


@pytest.mark.parametrize(
    ("name", "writer"),
    [
        ("a.b16", _patched(write.b16, 12, "<2i", 10**5, 10**5)),
        ("a.img", _patched(write.hamamatsu, 4, "<2H", 16_000, 16_000)),
        ("a.spe", _patched(write.spe_2, 1446, "<i", 2**31 - 1)),
        ("a.tif", _patched(lambda path: write.tiff(path, STACK[0]), 18, "<I", 40_000_000)),
        ("a.h5", _unwritten_hdf5),
        ("a.npy", _huge_npy),
        ("a.npy", _patched(lambda path: np.save(path, STACK), 6, "<BBI", 2, 0, 2**31)),
        ("a.hdr", _huge_envi),
        ("a.wdf", _patched(_wdf, 64, "<2Q", 10**7, 10**7)),
        ("a.wdf", _patched(_wdf, 60, "<I", 2**32 - 1)),
        ("a.wdf", _patched(_wdf, 520, "<Q", 0)),
        ("a.wdf", _patched(_wdf, -16, "<2I", 10**5, 10**5)),
        ("a.wdf", _cut(_wdf, 600)),
        ("a.wdf", _cut(_wdf, -64)),
        ("a.dng", _huge_dng),
        ("a.dng", _cut(_dng, -10)),
        ("a.nef", _cut(_dng, 100)),
        ("a.cr2", lambda path: path.write_bytes(b"no picture" * 99)),
    ],
)
def test_a_file_that_is_cut_off_or_claims_too_much_exits_with_2(tmp_path, cli, name, writer):
    writer(tmp_path / name)
    status, printed = cli("run", tmp_path / name, "--out", tmp_path / "out")
    assert (status, name in printed, (tmp_path / "out").exists()) == (2, True, False)
    with allocating_under(5), pytest.raises(InputError):
        opened(tmp_path / name)


def test_pickled_objects_are_never_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.full((6, 8), None))
    with pytest.raises(InputError, match="type object"):
        opened(tmp_path / "a.npy")


def test_an_hdf5_file_leads_to_no_other_file(tmp_path):
    write.hdf5(tmp_path / "other.h5")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["data"] = h5py.ExternalLink("other.h5", "entry/data")
    with pytest.raises(InputError, match="in the file itself"):
        opened(tmp_path / "a.h5")
