import numpy as np
import pytest

from lumimage.errors import InputError
from lumimage.io.curves.spectra import open_spectra
from lumimage.settings import Settings

ROWS = "700,1,4\n710,2,5\n720,3,6\n"
FLUX = "photons/(s cm² nm)"


@pytest.fixture
def spectra(tmp_path):
    def read(text):
        (path := tmp_path / "s.txt").write_text(text, encoding="utf-8")
        return open_spectra(path, Settings())

    return read


def pages(source):
    return [source.read(page).ravel().tolist() for page in range(source.pages)]


@pytest.mark.parametrize(
    ("header", "axis_unit", "unit", "expected"),
    [
        ("", None, None, [[1, 2, 3], [4, 5, 6]]),
        ("Laser wavelength: 532 nm", None, None, [[1, 2, 3], [4, 5, 6]]),
        ("Laser wavelength (nm),532", None, None, [[1, 2, 3], [4, 5, 6]]),
        ("Wavelength (nm),0.1,1", "nm", None, [[1, 2, 3], [4, 5, 6]]),
        ("wavelength_um,PL (5 mW),PL_10_mW", "um", None, [[1, 2, 3], [4, 5, 6]]),
        ("Energy [eV],Counts,Error", "eV", None, [[1, 2, 3]]),
        (f"Wavelength (nm),Flux ({FLUX}),", "nm", FLUX, [[1, 2, 3], [4, 5, 6]]),
        ("Wavelength (nm),Raw (counts),Irradiance (W/m2/nm)", "nm", "W/m2/nm", [[4, 5, 6]]),
    ],
)
def test_columns_are_spectra_with_the_units_that_the_file_states(spectra, header, axis_unit, unit, expected):
    source = spectra(f"{header}\n{ROWS}")
    assert (source.shape, source.axis.tolist()) == ((1, 1, 3), [700, 710, 720])
    assert (source.axis_unit, source.unit, pages(source)) == (axis_unit, unit, expected)
    assert bool(source.notes) == (len(expected) == 1)


@pytest.mark.parametrize(
    "text",
    [
        "Counts,Wavelength (nm)\n1,720\n2,710\n3,700\n",
        ",Wavelength (nm),Counts\n0,720,1\n1,710,2\n2,700,3\n",
        "Wavelength (Å)\tCounts\tRemark\n7200\t1\tok\n7100\t2\t\n7000\t3\t\n",
        "#AxisUnit[1]=nm\n720\t1\n710\t2\n700\t3\n",
    ],
)
def test_the_axis_is_found_by_name_and_keeps_its_order(spectra, text):
    source = spectra(text)
    assert (source.axis.tolist(), source.axis_unit, pages(source)) == (
        pytest.approx([720, 710, 700]),
        "nm",
        [[1, 2, 3]],
    )


def test_exposure_is_read_but_not_applied_twice(spectra):
    assert spectra(f"Integration Time (ms): 50\n{ROWS}").header == ({"exposure_s": 0.05},) * 2
    assert spectra(f"Exposure: 50 ms\nnm,a (cps),b (cps)\n{ROWS}").header == ({"exposure_s": 1},) * 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ROWS + ROWS, "line 4.*turns back"),
        ("Time (ns),a,b\n" + ROWS, "not a spectrum"),
        ("Angle (deg),a,b\n" + ROWS, "no wavelength or energy"),
        ("700\n710\n720\n", "no column of intensities"),
        ("700,1\n710,2\n", "too few"),
        ("nm,a,nm,b\n700,1,701,4\n710,2,711,5\n720,3,721,6\n", "second axis"),
        ("700,1,700,4\n710,2,710,5\n720,3,720,6\n", "repeats the axis"),
        (",,700,710,720\n0,0,1,2,3\n0,1,1,2,3\n0,0,1,2,3\n", "line 4.*scanned before"),
        (",,700,710,720\n0,0,1,2,3\n1,1,1,2,3\n2,2,1,2,3\n", "grid"),
    ],
)
def test_what_is_no_spectrum_is_refused(spectra, text, message):
    with pytest.raises(InputError, match=message):
        spectra(text)


@pytest.mark.parametrize(("corner", "gap"), [("\t\t", "\t"), ("x (mm);y (mm);", ";"), ("", " ")])
def test_a_serpentine_scan_with_stage_jitter_lands_on_its_grid(spectra, corner, gap):
    scan = [(0, 0), (1, 0), (2, 0), (2, 1), (1, 1), (0, 1)]
    lines = [gap.join(map(str, [x / 2 + y / 1000, y / 2, x, y, 9])) for x, y in scan]
    source = spectra("\n".join([corner + gap.join(["700", "710", "720"]), *lines]))
    assert (source.pages, source.shape, source.axis.tolist()) == (1, (2, 3, 3), [700, 710, 720])
    assert source.read(0)[..., 0].tolist() == [[0, 1, 2]] * 2
    assert source.read(0)[..., 1].tolist() == [[0] * 3, [1] * 3]
    assert source.pixel_size_um == (pytest.approx(500) if "mm" in corner else None)


def test_an_aborted_scan_leaves_nan(spectra):
    source = spectra(",,700,710,720\n0,0,1,2,3\n0,1,1,2,3\n1,0,1,2,3\n")
    assert np.isnan(source.read(0)).all(axis=2).tolist() == [[False, False], [False, True]]
    assert list(source.notes) == ["incomplete-scan"]


def luqy(suns="1.02\t0.5", volts="0.0\t0.0", current="0.000\t0.001"):
    return (
        f"Time\t2:04:04 PM\t2:04:06 PM\nLuQY (%)\t0.5\t0.25\niVoc (V)\t1.17\t1.15\nLaser intensity (suns)\t{suns}\n"
        f"Bias voltage (V)\t{volts}\nSMU current density (mA/cm2)\t{current}\nIntegration Time (ms)\t165\t165\n"
        f"Subcell\t--\t--\n------\t\t\nWavelength (nm)\tFlux ({FLUX})\t\n\t\t\n" + ROWS.replace(",", "\t")
    )


def test_luqy_without_a_source_meter_is_at_open_circuit(spectra):
    source = spectra(luqy())
    assert source.unit == FLUX
    assert source.header[1] == {
        "suns": 0.5,
        "exposure_s": 0.165,
        "instrument_luqy": 0.0025,
        "instrument_qfls_eV": 1.15,
    }


def test_luqy_bias_counts_where_a_current_flows(spectra):
    header = spectra(luqy(volts="0.0\t0.0", current="-20.5\t-10.0")).header[0]
    assert (header["voltage_V"], header["current_mA_cm2"]) == (0, -20.5)
    assert spectra(luqy(suns="0.00\t0.00", volts="1.1\t1.2")).header[0]["suns"] == 0


def test_luqy_zero_suns_with_no_bias_is_unknown_light(spectra):
    source = spectra(luqy(suns="0.00\t0.00"))
    assert "suns" not in source.header[0]
    assert list(source.notes) == ["no-intensity"]


def test_luqy_header_must_fit_the_spectra(spectra):
    with pytest.raises(InputError, match=r"1 value.*for 2 spectra"):
        spectra(luqy(suns="1.0"))


@pytest.mark.parametrize(
    ("name", "count", "shape", "stated"),
    [
        ("luqy/Standard_Avg.txt", 1, (1, 1, 1300), {"suns": 1.02, "instrument_qfls_eV": 1.008}),
        ("luqy/Standard_Cont_sweep.txt", 15, (1, 1, 1300), {"suns": 0.9668}),
        (
            "luqy/Power_HET_Avg_sweep.txt",
            3,
            (1, 1, 1300),
            {"laser_intensity_mW_cm2": 70.346, "instrument_qfls_het_eV": 1.009},
        ),
        ("luqy/100_40-1.abspl.txt", 1, (1, 1, 1024), {"instrument_qfls_eV": 1.172}),
        ("confocal-pl/2018_10-12 FAGACs XY.txt", 1, (5, 5, 1024), {}),
    ],
)
def test_real_exports(shared, name, count, shape, stated):
    source = open_spectra(shared / "measured" / name, Settings())
    assert (source.pages, source.shape) == (count, shape)
    assert {key: source.header[0][key] for key in stated} == stated
