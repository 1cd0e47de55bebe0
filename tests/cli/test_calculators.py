import json

import pytest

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
