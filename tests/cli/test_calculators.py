import json

import numpy as np
import pytest
from builders import VT
from scipy import sparse
from scipy.sparse.linalg import spsolve

LATERAL = "lateral --r-tco 100 --r-si 111 --pitch-um 1850 --finger-um 50 --rho-metal 0.001"
SELECTIVITY = (
    "selectivity --jsc 42 --j-absorber 100 --j-electron 3 --j-hole 500 "
    "--rho-absorber 10 --rho-electron 1 --rho-hole 1"
)


def answer(cli, line):
    status, output = cli(*line.split(), "--json")
    assert status == 0
    return json.loads(output)


def test_lateral_and_its_inverse(cli):
    result = answer(cli, f"{LATERAL} --rho-c 0.05")
    assert result["rs_ohm_cm2"] == pytest.approx(0.2783, abs=1e-4)
    assert sum(result["parts_ohm_cm2"].values()) == pytest.approx(result["rs_ohm_cm2"])
    solved = answer(cli, f"{LATERAL} --rs 0.3400 --finger-ohm-cm 1 --finger-length-cm 1")
    assert solved["rho_c_ohm_cm2"] == pytest.approx(0.05, abs=2e-4)
    assert "0.2783 ohm cm2" in cli(*LATERAL.split(), "--rho-c", 0.05)[1]


def test_selectivity(cli):
    result = answer(cli, f"{SELECTIVITY} --temperature 298")
    assert result["concentration"] == pytest.approx(34.7, abs=0.05)
    efficiencies = [part["efficiency_percent"] for part in (result, result["numeric"], result["one_sun"])]
    assert efficiencies == pytest.approx([26.55, 26.47, 24.18], abs=0.01)
    assert "34.72" in cli(*SELECTIVITY.split())[1]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (LATERAL, "either --rho-c"),
        (f"{LATERAL} --rho-c 1 --rs 1", "either --rho-c"),
        (f"{LATERAL} --rho-c -1", "--rho-c is -1"),
        (f"{LATERAL} --rho-c nan", "--rho-c is nan"),
        (f"{LATERAL} --rs 0.1", "a perfect contact gives"),
        (f"{LATERAL} --rho-c 1 --finger-um 1850", "less than --pitch-um"),
        (f"{LATERAL} --rho-c 1 --finger-ohm-cm 1", "--finger-length-cm"),
        (f"{SELECTIVITY} --j-hole 0", "--j-hole is 0"),
        (f"{SELECTIVITY} --j-absorber 1e12", "Check the units"),
    ],
)
def test_bad_numbers(cli, line, words):
    status, output = cli(*line.split())
    assert status == 2
    assert words in output


def ladder_rs(r_tco, r_si, rho_c, pitch=0.185, finger=0.005, rho_metal=0.001, cells=370):
    """Two resistor chains over half a pitch, independent of the closed form."""
    step = pitch / 2 / cells
    chain = sparse.diags([-1.0, 1.0], [0, 1], shape=(cells - 1, cells))
    chain, across = chain.T @ chain / step**2, sparse.eye(cells) / rho_c
    metal = sparse.diags((np.arange(cells) * step < finger / 2 - step / 2) / rho_metal)
    matrix = sparse.bmat([[chain / r_si + across, -across], [-across, chain / r_tco + across + metal]])
    return spsolve(matrix.tocsc(), np.repeat([1.0, 0.0], cells))[:cells].mean()


@pytest.fixture
def wafer_curves(tmp_path):
    """A front-junction cell with a contact of 0.1 Ω cm², whose holes conduct better as the injection rises."""
    junction = np.append(0.05, np.arange(0.5, 0.755, 0.005))
    current = 38 - 1e-11 * np.exp(junction / VT)
    holes = np.sqrt(2.382e15**2 / 4 + 8.3e9**2 * np.exp(junction / VT)) - 2.382e15 / 2 + 1e5
    sheet = 1 / (1.602e-19 * 0.018 * np.array([holes * 450, (holes + 2.382e15) * 1310]))
    rs = np.array([ladder_rs(250, min(one, 1e7), 0.1) for one in sheet[0]]) + sheet[1] * 0.018**2
    suns = np.geomspace(0.005, 1.2, 20)
    for name, header, columns in (
        ("light.csv", "V (V),J (mA/cm2)", (junction - 1e-3 * rs * current, current)),
        ("suns.csv", "suns,Voc (V)", (suns, VT * np.log(38 * suns / 1e-11))),
    ):
        np.savetxt(
            tmp_path / name,
            np.transpose(columns),
            delimiter=",",
            header=header,
            comments="",
            encoding="utf-8",
        )
    wafer = "--thickness-um 180 --doping-cm3 2.382e15"
    return ["lateral", *f"--r-tco 250 --pitch-um 1850 --finger-um 50 {wafer}".split(), "--curves", tmp_path]


def test_contact_resistance_from_the_whole_curve(cli, wafer_curves):
    status, output = cli(*wafer_curves, "--carriers", "holes", "--json")
    result = json.loads(output)
    assert status == 0 and not result["warnings"]
    assert result["rho_c_fit_ohm_cm2"] == pytest.approx(0.1, abs=0.002)
    # As in table I of Haschke et al.: the oxide alone gives a negative value, and parallel sheets too large a one.
    assert result["rho_c_oxide_only_ohm_cm2"] < 0
    assert result["rho_c_parallel_ohm_cm2"] > 0.15


def test_a_curve_that_the_wafer_does_not_explain(cli, wafer_curves):
    assert "contact-misfit" in cli(*wafer_curves, "--carriers", "electrons")[1]
    status, output = cli(*wafer_curves, "--carriers", "holes", "--r-other", 0.5)
    assert status == 2 and "even a perfect contact" in output
    assert "--carriers" in cli(*wafer_curves)[1]
