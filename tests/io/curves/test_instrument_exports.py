"""Simulated files in the layouts of JV testers and spectrometers."""

import numpy as np
import openpyxl
import pytest

import lumimage
from lumimage.errors import InputError
from lumimage.io.curves.eqe import read_eqe
from lumimage.io.curves.jv import CurveChoices, read_light_jv, read_voc_series, role_of
from lumimage.io.formats import open_source
from lumimage.io.frames.meter_log import read_log
from lumimage.model.findings import Findings
from lumimage.settings import Settings
from lumimage.settings.spectral import Spectral

VOLTS = np.linspace(0, 0.7, 36).round(3)
AMPS = (0.035 * (1 - np.expm1(VOLTS / 0.03) / np.expm1(0.66 / 0.03))).round(7)
NM = np.arange(700.0, 900.0, 2.0)
PEAK = (5 + 900 * np.exp(-(((NM - 800) / 20) ** 2))).round(3)
EQE = (0.85 / (1 + np.exp((NM - 820) / 10))).round(6)


def rows(gap, *columns, end=""):
    return "".join(gap.join(map(str, row)) + f"{end}\n" for row in zip(*columns, strict=True))


def saved(folder, text, name="a.txt", encoding="utf-8"):
    (folder / name).write_text(text, encoding=encoding)
    return folder / name


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    for name, (headers, *columns) in sheets.items():
        sheet = book.create_sheet(name)
        for row in [headers, *zip(*columns, strict=True)]:
            sheet.append(row)
    book.save(folder / "a.xlsx")
    return folder / "a.xlsx"


@pytest.mark.parametrize(
    "text",
    [
        "Voltage (in Volt),Current (in Ampere)\n" + rows(",", VOLTS, AMPS),
        "V,µA\n" + rows(",", VOLTS, 1e6 * AMPS),
        "V,A\n" + rows(",", VOLTS, AMPS),
        "mV;mA/cm2\n" + rows(";", (1e3 * VOLTS).round(), (1e3 * AMPS).round(4)),
        "Pixel 4,\nV (V),J (A/cm^2)\n" + rows(",", VOLTS, -AMPS),
        "Pixel 1,,Pixel 2,\nV,mA,V,mA\n" + rows(",", VOLTS, 1e3 * AMPS, VOLTS, 900 * AMPS),
        *(
            "U (V)\tI (A)\n" + rows("\t", VOLTS[:n], AMPS[:n]) + rows("\t\t", VOLTS[n:], AMPS[n:])
            for n in (0, 5, 33)
        ),
        "U (V)\t\tI (A)\n" + rows("\t\t", VOLTS[:20], AMPS[:20]) + rows("\t", VOLTS[20:], AMPS[20:]),
    ],
    ids=range(10),
)
def test_jv_layouts_need_no_units(tmp_path, text):
    curve = read_light_jv(saved(tmp_path, text), 1.0)
    assert (curve.voltage, curve.current) == (pytest.approx(VOLTS), pytest.approx(1e3 * AMPS))


def test_an_empty_cell_is_not_taken_for_a_doubled_tab(tmp_path):
    text = "U (V)\tI (A)\tT (K)\n" + rows("\t", VOLTS, [*AMPS[:9], "", *AMPS[10:]], [300] * 36)
    with pytest.raises(InputError, match=r"line 11.*missing"):
        read_light_jv(saved(tmp_path, text))


def test_a_pixel_is_chosen_by_its_label(tmp_path):
    text = "Pixel 1,,Pixel 3,\n" + "V (V),J (A/cm^2)," * 2 + "\n" + rows(",", VOLTS, AMPS, VOLTS, AMPS / 2)
    path = saved(tmp_path, text)
    assert "'Pixel 3'" in read_light_jv(path).notes["jv-several-sweeps"]
    assert read_light_jv(path, choices=CurveChoices(curve="pixel 3")).current[0] == pytest.approx(17.5)


def halm(gap, levels=(1, 0.5, 0)):
    text = ""
    for suns in levels:
        amps = (4 * (AMPS - 0.035 * (1 - suns))).round(6)[::-1]
        raw = [VOLTS[::-1] + 0.004, 0.9 * amps, [140 * suns] * 36]
        corrected = [VOLTS[::-1], amps, [1000 * suns or "1.#INF"] * 36]
        text += (
            "Date;Time;Title;\n07.05.2023;09:30:00;cell 7;\n\n[mm²] Cell area;[°C] T Cell;\n400.0;25.1;\n\n"
            "[A]Isc;[V]Uoc;[%]FF;\n0.14;0.66;-;\n\nUfrom[V];Uto[V];Lines;\n0.7;0;36;\n\n"
            "Nr;[V]Uraw;[A]Iraw;[mV]Eraw;[V]Uflt;[A]Iflt;[mV]Eflt;[V]Ucor;[A]Icor;[W/m2]Ecor;\n"
        ).replace(";", gap) + rows(gap, range(1, 37), *raw, *raw, *corrected, end=gap)
        text += "\n" + "[A]Irev1;[V]Urev1;\n0.01;-10;\n\n".replace(";", gap)
    return text


@pytest.mark.parametrize("gap", ["\t", ";"])
@pytest.mark.parametrize("levels", [(1, 0.5, 0), (1,), (0, 1)])
def test_halm_gives_its_corrected_curve_and_its_area(tmp_path, gap, levels):
    path = saved(tmp_path, halm(gap, levels), "cell.prn", "cp1252")
    curve = read_light_jv(path)
    assert (role_of(path), curve.area_cm2, curve.suns) == ("light_jv", 4, 1)
    assert curve.current[::-1] == pytest.approx(1e3 * AMPS, abs=1e-3)
    assert set(curve.notes) == ({"jv-several-sweeps"} if levels[1:] else set())


def test_halms_second_flash_has_its_own_light_and_damage_is_refused(tmp_path):
    assert read_light_jv(saved(tmp_path, halm(";")), choices=CurveChoices(curve=2)).suns == 0.5
    for text in (halm(";")[:900], halm(";")[:-70], halm(";").replace(";0.3;", ";error;", 1)):
        with pytest.raises(InputError, match=r"a\.txt"):
            read_light_jv(saved(tmp_path, text))


def test_the_sheet_with_the_quantities_is_read(tmp_path, cli):
    suns = np.geomspace(4, 0.02, 30)
    voc = 0.65 + 0.026 * np.log(suns)
    headers = ["Time in s", "Photovoltage", "Reference Voltage", "Effective Suns", "J equivalent"]
    flash = (headers, np.arange(30) / 1e4, voc, suns / 9, suns, 0.035 * (1 - suns))
    other = (["Range", "Gain"], range(5), range(5))
    path = workbook(tmp_path, Settings=other, RawData=flash)
    assert (role_of(path), read_voc_series(path).voc) == ("suns_voc", pytest.approx(voc))
    assert "650.0" in cli("iv", path, "--jsc", "35")[1]
    path = workbook(tmp_path, Settings=other, First=(headers, flash[1], voc - 0.01, *flash[3:]), Second=flash)
    for options, said in (([], "Choose one with --sheet"), (["--sheet", "Third"], "'First', 'Second'")):
        status, output = cli("iv", path, "--jsc", "35", *options)
        assert status == 2
        assert said in " ".join(output.split())
    assert read_voc_series(path, choices=CurveChoices(sheet="second")).voc == pytest.approx(voc)


def test_one_workbook_holds_the_frame_table_the_log_and_spectra(tmp_path):
    path = workbook(
        tmp_path,
        Frames=(["file", "exposure_s"], ["a.xlsx"] * 1, [1]),
        Log=(["V1 (V)", "V2 (V)", "I (A)"], [3] * 3, [0.6] * 3, [0.01] * 3),
        Before=(["Wavelength (nm)", "Counts"], NM, 2 * PEAK),
        After=(["Wavelength (nm)", "Counts"], NM, PEAK),
    )
    with pytest.raises(InputError, match=r"'Before', 'After'.*frames\.sheet"):
        open_source(path, Settings())
    assert open_source(path, Settings(frames={"sheet": "Log, After"})).read(0).ravel() == pytest.approx(PEAK)
    with pytest.raises(InputError, match=r"sheet 'Log'.*frames\.log_columns"):
        read_log(path)
    chosen = {"table": "a.xlsx", "log": "a.xlsx", "sheet": "Frames, Log, After", "log_columns": "V2 (V)"}
    assert lumimage.open(tmp_path, overrides={"frames": chosen}).frames[0].voltage_V == 0.6


AVANTES = (
    "Integration time [ms]: 20.0\nWave ;Sample ;Dark ;Reference{}\n[nm] ;[counts] ;[counts] ;[counts]\n\n"
)
DARK, LAMP = np.full(NM.size, 300.0), 40 * NM
THORLABS = "#Thorlabs FTS\n[SpectrumHeader]\n#Date;20230507\n#XAxisUnit;nm_vac\n#YAxisUnit;{}\n[Data]\n{}[EndOfFile]\n"
OCEAN = "Integration Time (sec): 2.0E-2\nNumber of Pixels in Spectrum: 100\n>>>>>Begin Spectral Data<<<<<\n"
SPECTRA = {
    "scope.txt": AVANTES.format(";Scope") + rows(";", NM, PEAK + DARK, DARK, LAMP, PEAK),
    "corrected.txt": AVANTES.format(";Scope Corrected for Dark")
    + rows(";", NM, PEAK + DARK, DARK, LAMP, PEAK),
    "bare.txt": AVANTES.format("") + rows(";", NM, PEAK, DARK, LAMP),
    "zeros.txt": AVANTES.format(";Scope") + rows(";", NM, PEAK, DARK, LAMP, 0 * NM),
    "ratio.ttt": AVANTES.format(";Transmittance") + rows(";", NM, PEAK + DARK, DARK, LAMP, PEAK),
    "turned.txt": "Scope;Reference;Dark;Sample;Wave;Note\n[counts];[counts];[counts];[counts];[nm];ok\n"
    + rows(";", PEAK, LAMP, DARK, PEAK + DARK, NM, ["ok"] * NM.size),
    "linear.csv": THORLABS.format("intensity", rows(";", NM, PEAK)),
    "dbm.csv": THORLABS.format("dBm", rows(";", NM, 10 * np.log10(PEAK))),
    "headed_dbm.csv": "Wavelength (nm),Level (dBm)\n" + rows(",", NM, 10 * np.log10(PEAK)),
    "a.OVIrrad": OCEAN + rows("\t", NM, PEAK).replace(".", ","),
    "a.Master.Transmission": OCEAN + rows("\t", NM, PEAK) + ">>>>>End Spectral Data<<<<<\n",
    "a.jaz": OCEAN + "W\tD\tR\tS\tP\n" + rows("\t", NM, DARK, LAMP, PEAK + DARK, PEAK),
}
WARNED = {"bare.txt": "unused-column", "zeros.txt": "unused-column"}
WARNED |= {"ratio.ttt": "not-emission", "a.Master.Transmission": "not-emission"}


@pytest.mark.parametrize("name", SPECTRA)
def test_a_spectrometers_export_is_one_linear_spectrum(tmp_path, name):
    source = open_source(saved(tmp_path, SPECTRA[name], name), Settings())
    assert (source.pages, source.axis.tolist(), source.unit) == (1, NM.tolist(), None)
    assert source.read(0).ravel() == pytest.approx(PEAK)
    assert set(source.notes) == {WARNED.get(name)} - {None}


def test_a_reference_film_is_a_spectrum_like_any_other(tmp_path):
    path = saved(tmp_path, "Wavelength (nm),Reference,Sample\n" + rows(",", NM, PEAK, 2 * PEAK))
    assert open_source(path, Settings()).pages == 2


@pytest.mark.parametrize("name", ["scope.txt", "linear.csv", "a.OVIrrad", "a.Master.Transmission"])
def test_an_export_that_is_cut_off_is_refused(tmp_path, cli, name):
    text = SPECTRA[name][: SPECTRA[name].index("\n850") + 8]
    status, output = cli("run", saved(tmp_path, text, name), "--out", tmp_path / "out")
    assert status == 2
    assert name in "".join(output.split()) and "cut off" in " ".join(output.split())


@pytest.mark.parametrize(
    ("above", "last"),
    [
        ('X Units = "Wavelength (nm)"\nY Units = "QE (%)"\nX\tY\tCalculated', 100 * EQE),
        ('Y Units = "Responsivity (A/W)"\nX\tY\tCalculated', EQE * NM / 1239.842),
        ("Wavelength (nm)\tSignal (nA)\tcell 7", EQE),
        ("Wavelength (nm)\tEQE error\tEQE cell 7", EQE),
        ("Wavelength (nm)\tEQE raw\tEQE corrected", EQE),
    ],
    ids=range(5),
)
def test_names_and_units_find_the_eqe(tmp_path, above, last):
    path = saved(tmp_path, f"{above}\n" + rows("\t", NM, EQE / 4, last))
    assert read_eqe(path, Findings()).values == pytest.approx(EQE)


@pytest.mark.parametrize(
    ("above", "choice"), [("", 3), ("nm\tEQE top\tEQE bottom", "eqe bottom"), ("x\ta1\ta2", "a2")]
)
def test_a_column_that_nothing_singles_out_is_asked_for(tmp_path, above, choice):
    path = saved(tmp_path, f"{above}\n" + rows("\t", NM, EQE / 4, EQE))
    for wrong in (None, "other"):
        with pytest.raises(InputError, match=r"several columns.*spectral\.curve_column"):
            read_eqe(path, Findings(), spectral=Spectral(curve_column=wrong))
    assert read_eqe(path, Findings(), spectral=Spectral(curve_column=choice)).values == pytest.approx(EQE)


def test_one_current_beside_two_voltages_is_named_and_can_be_chosen(tmp_path):
    path = saved(tmp_path, "V1 (V),V2 (V),I (A)\n" + rows(",", VOLTS, VOLTS - AMPS / 4, AMPS))
    assert "against column 'V1 (V)'" in read_light_jv(path).notes["jv-several-sweeps"]
    assert read_light_jv(path, choices=CurveChoices(curve="V1")).voltage == pytest.approx(VOLTS)
