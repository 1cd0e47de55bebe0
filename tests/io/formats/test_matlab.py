import pickle
import struct
import zlib
from pathlib import Path

import format_builders as write
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from builders import run
from format_builders import CUBE, STACK, WAVELENGTHS, exposures, opened, pages

from lumimage.errors import InputError
from lumimage.io.formats._matlab_index import variables

FRAME = STACK[0]


@pytest.fixture(params=["6", "7", "7.3"])
def saved(request, tmp_path):
    def save(**variables):
        write.matlab(tmp_path / "Größe.mat", request.param, **variables)
        return tmp_path / "Größe.mat"

    return save


def test_a_stack_keeps_its_rows_and_columns_and_has_its_frames_last(saved):
    source = pickle.loads(pickle.dumps(opened(saved(im=CUBE, exposure_ms=[10.0, 20, 30, 40], note="a cell"))))
    np.testing.assert_array_equal(pages(source), STACK)
    np.testing.assert_array_equal(source.read(2, slice(1, 4)), STACK[2, 1:4])
    assert (exposures(source), source.saturation) == (pytest.approx([0.01, 0.02, 0.03, 0.04]), 65535)
    np.testing.assert_array_equal(pages(opened(saved(im=CUBE[:, :, None, :]))), STACK)


def test_the_fields_of_a_struct_are_found_with_their_own_exposure(saved):
    light = {"image": FRAME, "exposure": 5.0, "exposure_units": "ms"}
    path = saved(light=light, dark={"image": STACK[1]}, camera={"gain": 2.0}, mask=FRAME > 0)
    with pytest.raises(InputError, match=r"frames\.dataset to one of: dark/image, light/image$"):
        opened(path)
    source = opened(path, frames={"dataset": "light.image"})
    np.testing.assert_array_equal(source.read(0), FRAME)
    assert source.header == ({"exposure_s": 0.005, "gain_setting": 2},)
    assert exposures(opened(path, frames={"dataset": "dark/image"})) == [None]


def test_a_cube_and_a_spectrum_are_known_by_their_wavelengths(saved):
    source = opened(saved(cube=CUBE, wavelength_nm=WAVELENGTHS))
    np.testing.assert_array_equal(source.read(0), CUBE)
    nm = np.linspace(700, 860, 161)
    counts = np.random.default_rng(0).poisson(2e4 * np.exp(-(((1239.842 / nm - 1.6) / 0.03) ** 2)))
    results = run(saved(pl=counts[:, None].astype(float), wavelength_nm=nm))
    assert results.maps["peak_energy"].values.item() == pytest.approx(1.6, abs=2e-3)


def test_a_stack_whose_frames_may_come_first_is_asked_about(saved):
    with pytest.raises(InputError, match=r"frames\.stack_axis"):
        opened(saved(im=STACK))
    np.testing.assert_array_equal(pages(opened(saved(im=STACK), frames={"stack_axis": "first"})), STACK)
    with pytest.raises(InputError, match="colour picture"):
        opened(saved(im=CUBE[..., :3]))


def test_a_table_of_curves_and_complex_values_are_no_frames(saved):
    with pytest.raises(InputError, match="no picture"):
        opened(saved(jv=np.ones((50, 2))))
    with pytest.raises(InputError, match="type complex"):
        opened(saved(im=FRAME * 1j))


def test_cells_and_sparse_arrays_beside_the_picture_do_no_harm(tmp_path):
    others = {
        "cell": np.array([FRAME, "text"], object),
        "sparse": scipy.sparse.eye(9, format="csc"),
        "no": [],
    }
    write.matlab(tmp_path / "a.mat", "7", run={**others, "im": FRAME}, **others)
    np.testing.assert_array_equal(opened(tmp_path / "a.mat").read(0), FRAME)
    write.matlab(tmp_path / "a.mat", "7", **others)
    with pytest.raises(InputError, match="Cell arrays"):
        opened(tmp_path / "a.mat")


def test_version_4(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"im": FRAME, "exposure_s": 0.5}, format="4")
    source = opened(tmp_path / "a.mat")
    np.testing.assert_array_equal(source.read(0), FRAME)
    assert exposures(source) == [0.5]
    (tmp_path / "a.mat").write_bytes((tmp_path / "a.mat").read_bytes()[:-3])
    with pytest.raises(InputError, match="cut off"):
        opened(tmp_path / "a.mat")


def test_doubles_that_matlab_packed_into_bytes_do_not_clip_at_255(tmp_path):
    write.matlab(path := tmp_path / "a.mat", "6", im=np.full((6, 8), 255, "u1"))
    content = bytearray(path.read_bytes())
    content[144] = 6  # This makes its class double.
    path.write_bytes(content)
    source = opened(path)
    assert (source.saturation, source.read(0).dtype, source.read(0).max()) == (None, np.float64, 255)


def test_a_file_that_matlab_itself_saved():
    path = Path(scipy.io.__file__).parent / "matlab/tests/data/test3dmatrix_7.4_GLNX86.mat"
    if not path.exists():
        pytest.skip("SciPy is installed without its test files")
    with path.open("rb") as file:
        assert variables(path, file, "<") == {"test3dmatrix": ((2, 3, 4), np.float64)}


def _patched(offset, *values):
    return lambda content: (
        content[:offset] + struct.pack(f"<{len(values)}I", *values) + content[offset + 4 * len(values) :]
    )


def _packed_claim(content):
    packed = zlib.compress(_patched(4, 2**32 - 8)(content[128:]))
    return content[:128] + struct.pack("<2I", 15, len(packed)) + packed


@pytest.mark.parametrize(
    ("version", "damage"),
    [
        *((version, lambda content: content[:-9]) for version in ("6", "7", "7.3")),
        ("6", lambda content: content[:100]),
        ("6", lambda content: b"1 2 3\n4 5 6\n" * 20),
        ("6", _patched(132, 2**31)),
        ("6", _patched(160, 10**5, 10**5)),
        ("6", _packed_claim),
        ("6", _patched(144, 0x80B)),  # SciPy alone would crash on this flag for complex values,
        ("6", _patched(176, 999)),  # and on this type.
    ],
)
def test_a_file_that_is_cut_off_or_claims_too_much_exits_with_2(tmp_path, cli, version, damage):
    write.matlab(path := tmp_path / "a.mat", version, im=FRAME, later=1.0)
    path.write_bytes(damage(path.read_bytes()))
    status, printed = cli("run", path, "--out", tmp_path / "out")
    assert (status, "a.mat" in printed, (tmp_path / "out").exists()) == (2, True, False)
    with pytest.raises(InputError, match="cut off"):
        opened(path)
