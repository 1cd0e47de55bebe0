import pytest

from lumimage.io.curves.spectral_curve import read_curve


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("Wavelength (nm),Value\n500,80.5%\n600,90%\n", "%"),
        ("Wavelength (nm);Value\n500;80,5 %\n600;90 %\n", "%"),
        ("Wavelength (nm),,Value\n500,,80.5\n600,,90\n", None),
        ("500,,80.5\n600,,90\n", None),
    ],
)
def test_curves_as_spreadsheets_save_them(tmp_path, text, unit):
    (tmp_path / "curve.csv").write_text(text, encoding="utf-8")
    found = read_curve(tmp_path / "curve.csv")
    assert (found.curve.values.tolist(), found.header.unit) == ([80.5, 90], unit)
