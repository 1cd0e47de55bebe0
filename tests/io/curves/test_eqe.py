import numpy as np
import pytest

from lumimage.errors import InputError
from lumimage.io.curves.eqe import read_eqe
from lumimage.model.findings import Findings

WAVELENGTH = np.arange(400.0, 900.0, 20.0)
EQE = 0.9 / (1 + np.exp((WAVELENGTH - 780) / 10))


def read(folder, header, *columns, unit=None):
    np.savetxt(
        folder / "eqe.csv",
        np.column_stack([WAVELENGTH, *columns]),
        delimiter=",",
        header=header,
        comments="",
        encoding="utf-8",
    )
    return read_eqe(folder / "eqe.csv", Findings(), unit).values


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("Wavelength (nm),EQE", [EQE]),
        ("Wavelength (nm),EQE", [100 * EQE]),
        ("Wavelength (nm),EQE (%)", [100 * EQE]),
        ("", [100 * EQE]),
        ("lambda,IQE (%),EQE (%)", [105 * EQE, 100 * EQE]),
        ("Wavelength (nm),SR (A/W)", [EQE * WAVELENGTH / 1239.842]),
        ("Wavelength (nm),Responsivity (mA/W)", [EQE * WAVELENGTH / 1.239842]),
    ],
)
def test_every_unit_gives_the_same_curve(tmp_path, header, columns):
    assert read(tmp_path, header, *columns) == pytest.approx(EQE)


@pytest.mark.parametrize(("name", "top"), [("EQE", 1.05), ("EQE", 3.0), ("EQE", 0.05), ("EQE (%)", 0.9)])
def test_one_that_could_be_either_is_asked_about(tmp_path, name, top):
    values = EQE * top / 0.9
    with pytest.raises(InputError, match=r"in percent, or a fraction\? Set absorber.eqe_unit"):
        read(tmp_path, f"Wavelength (nm),{name}", values)
    assert read(tmp_path, f"Wavelength (nm),{name}", values, unit="percent") == pytest.approx(values / 100)


@pytest.mark.parametrize(
    ("name", "scale", "unit", "cause"),
    [
        ("IQE", 1, None, "not the external"),
        ("SR", 1, None, "needs its unit"),
        ("EQE", 100, "fraction", "cannot exceed"),
    ],
)
def test_what_is_no_eqe_is_refused(tmp_path, name, scale, unit, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, f"Wavelength (nm),{name}", scale * EQE, unit=unit)
