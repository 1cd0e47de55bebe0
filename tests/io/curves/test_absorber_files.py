from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from lumimage.cli.lifetime import command
from lumimage.errors import InputError
from lumimage.io.curves.absorptance import read_absorptance
from lumimage.io.curves.decay import read_decay
from lumimage.settings.spectral import Spectral

FALLING = [round(900 * np.exp(-step / 4)) + 3 for step in range(20)]
DECAYS = [
    "Time (ns),Counts\n" + "".join(f"{step},{value}\n" for step, value in enumerate(FALLING)),
    "#Histogram\n#channels per curve\n20\n#ns/bin\n0.5\n#counts\n"
    + "".join(f"{value}\n" for value in FALLING),
]
ABSORPTANCE = "Wavelength (nm);A (%)\n700;90,5\n800;50\n900;0,1\n"


def write(folder, text):
    (folder / "file.txt").write_text(text, encoding="utf-8")
    return folder / "file.txt"


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Time (ns),Counts\n0,9\n500,5\n1000,2\n", {}),
        ("Time [µs];Intensity\n1;2\n0,5;5\n0;9\n", {}),
        ("0 9\n5e-7 5\n1e-6 2\n", {"time_unit": "s"}),
        ("#ns/bin\n500\n#counts\n9\n5\n2\n", {}),
        ("9\n5\n2\n", {"bin_ns": 500}),
        ("Time (ns),Counts\n0,9\n0.5,5\n1,2\n", {"time_unit": "us"}),
        ("Time (?s),Counts\n0,9\n0.5,5\n1,2\n", {}),
        ("t (ps),IRF,t (ns),Counts\n0,7,0,9\n10,1,500,5\n,,1000,2\n", {}),
        ("t (ns),IRF,film\n0,7,9\n500,0,5\n1000,0,2\n", {"column": 2}),
    ],
)
def test_layouts_of_a_decay(tmp_path, text, options):
    time, counts = read_decay(write(tmp_path, text), **options)
    assert time == pytest.approx([0, 500, 1000])
    assert counts.tolist() == [9, 5, 2]


def test_a_histogram_states_its_bin_width(tmp_path):
    time, counts = read_decay(write(tmp_path, DECAYS[1]))
    assert (time[:3].tolist(), counts.tolist()) == ([0, 0.5, 1], FALLING)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("0 9\n1 5\n2 2\n", {}, "--time-unit"),
        ("0 9\n1 5\n2 2\n", {"time_unit": "kg"}, "kg"),
        ("9\n5\n2\n", {}, "--bin-ns"),
        ("t (ns),one,two\n0,7,9\n1,0,5\n2,0,2\n", {}, "--column"),
        ("t (ns),counts\n0,9\n1,5\n1,2\n", {}, "line 4"),
    ],
)
def test_an_unclear_decay_is_refused(tmp_path, text, options, message):
    with pytest.raises(InputError, match=message):
        read_decay(write(tmp_path, text), **options)


@pytest.mark.parametrize(
    "text",
    [ABSORPTANCE, "Energy (eV),R,Absorptance\n1.3776,0.1,0.001\n1.5498025,0.1,0.5\n1.7712,0.1,0.905\n"],
)
def test_layouts_of_an_absorptance(tmp_path, text):
    values = read_absorptance(write(tmp_path, text)).at(np.array([600, 750, 800]))
    assert values == pytest.approx([np.nan, 0.7025, 0.5], rel=1e-4, nan_ok=True)


@pytest.mark.parametrize(
    ("header", "top", "message"),
    [
        ("A", 90, "percent"),
        ("Absorbance", 0.9, "not the absorptance"),
        ("Transmittance", 0.9, "not the absorptance"),
        ("R (%)", 90, "not the absorptance"),
    ],
)
def test_what_is_no_absorptance_is_refused(tmp_path, header, top, message):
    with pytest.raises(InputError, match=message):
        read_absorptance(write(tmp_path, f"Wavelength (nm),{header}\n700,{top}\n800,0.5\n900,0\n"))


def test_a_setting_gives_a_curve_its_units(tmp_path):
    path = write(tmp_path, "0.7,90\n0.8,50\n0.9,1\n")
    for units in (None, "um"):
        with pytest.raises(InputError, match=r"spectral\.curve_units"):
            read_absorptance(path, spectral=Spectral(curve_units=units))
    assert read_absorptance(path, spectral=Spectral(curve_units="um, %")).at(
        np.array([750.0])
    ) == pytest.approx([0.7])


@st.composite
def damaged(draw, texts):
    text = draw(st.sampled_from(texts))
    scraps = ["", "\n", ",", ";", "\t", "-", "0", "nan", "inf", "1e308", "e-320", "x", '"', "%", "\0"]
    for _ in range(draw(st.integers(1, 4))):
        at = draw(st.integers(0, len(text)))
        text = text[:at] + draw(st.sampled_from(scraps)) + text[at + draw(st.sampled_from([0, 1, 3, 200])) :]
    return text


@settings(max_examples=60)
@given(damaged(DECAYS))
def test_a_damaged_decay_is_fitted_or_refused(tmp_path, text):
    with suppress(InputError):
        command(write(tmp_path, text), as_json=True)


@settings(max_examples=60)
@given(damaged([ABSORPTANCE]))
def test_a_damaged_absorptance_is_read_or_refused(tmp_path, text):
    with suppress(InputError):
        values = read_absorptance(write(tmp_path, text)).values
        assert ((values >= 0) & (values <= 1)).all()
