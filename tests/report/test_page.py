"""The report in a real browser, and the pictures that it is made of."""

import base64
import io
import re

import numpy as np
import pytest
import xarray as xr
from browser import chromium
from hypothesis import given, strategies as st
from PIL import Image

from lumimage.model.findings import Findings, KeyFigure, Table
from lumimage.model.flags import Flag
from lumimage.model.verdicts import UNTESTABLE, Verdict
from lumimage.report import write_report
from lumimage.report.map_panels import Pictures
from lumimage.report.slider import slider_points
from lumimage.report.windows import Window
from lumimage.results.store import MapStore

MARKUP = '</title></script><img src=x onerror="document.title=1"><b>&amp;'
VOLTS, CURRENTS = np.array([0.7, 0.0, 0.55, 0.4]), np.array([0.0, 35.0, 30.0, 34.0])
SAMPLE = np.s_[20:50, 30:70]
VINT = '[data-map="vint"]'


def dataset(name="cell", volts=VOLTS, currents=CURRENTS, shape=(80, 120), sample=SAMPLE):
    """A sample off the centre of its frame, in which every pixel and point has a value of its own."""
    y, x = np.indices(shape)
    flags = np.full((volts.size, *shape), Flag.OUTSIDE, np.uint8)
    flags[:, *sample] = 0
    vint = np.where(flags, np.nan, 0.5 + 0.2 * volts[:, None, None] + 1e-3 * x + 3e-4 * y)
    j0 = np.where(flags[0], np.nan, 1e-14 * 1.2 ** (x % 100))
    rs = np.where((currents > 0)[:, None, None], 10 * vint, np.nan)
    rs[:, 35, 50] *= -1000

    def variable(values, units, scale="linear"):
        look = {"long_name": "A map", "units": units, "colormap": "gray", "scale": scale, "main": 1}
        return ("point", "y", "x")[-values.ndim :], values.astype(np.float32), look

    variables = {"vint": variable(vint, "V"), "rs": variable(rs, "Ω cm²"), "j0": variable(j0, "A/cm²", "log")}
    conditions = {"voltage": volts, "current_density": currents, "suns": np.ones(volts.size)}
    coordinates = {key: ("point", values) for key, values in conditions.items()}
    return xr.Dataset({**variables, "flags": (("point", "y", "x"), flags)}, coordinates, {"name": name})


def plane(array, point=None, window=np.s_[:, :]):
    return (array.values if point is None else array.values[point])[window]


def report(folder, maps, findings=None):
    origin = {"settings": {"sample": {"mask": maps.attrs["name"]}}, "lumimage_version": "0"}
    write_report(folder / "report.html", maps, plane, findings or Findings(), origin)
    return folder / "report.html"


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("profile")) as opened:
        yield opened


def readout(page, name, across, down):
    page.point_at(f'[data-map="{name}"] canvas', across, down)
    value, x, y = re.fullmatch(
        r"(\S+) .* at x = (\d+), y = (\d+)", page.text(f'[data-map="{name}"] output')
    ).groups()
    return float(value), int(y), int(x)


def test_the_slider_starts_at_maximum_power_and_follows_the_voltage(page, tmp_path):
    maps = dataset()
    page.open(report(tmp_path, maps))
    assert page.text("#point-label") == "0.55 V, 30 mA/cm², 1 sun (maximum power)"
    for key, point in (("ArrowLeft", 3), ("Home", 1), ("End", 0)):
        page.press("#point", key)
        assert page.text("#point-label").startswith(f"{VOLTS[point]:g} V")
        value, y, x = readout(page, "vint", 0.3, 0.6)
        assert value == pytest.approx(float(maps["vint"][point, y, x]), abs=1e-4)
        ticks = page.value(
            f"[...document.querySelectorAll('{VINT} .colours span')].map(one => +one.textContent)"
        )
        assert maps["vint"][point].min() <= min(ticks) < max(ticks) <= maps["vint"][point].max()
    assert page.text('[data-map="rs"] output') == "no value at this point"


def test_the_pointer_reads_the_pixel_under_it_in_the_colour_of_its_value(page, tmp_path):
    maps = dataset()
    page.open(report(tmp_path, maps))
    window = Pictures(maps, plane).window("vint")
    for name, y, x in (("vint", 20, 30), ("vint", 49, 69), ("j0", 22, 31), ("j0", 40, 68), ("rs", 35, 50)):
        down, across = (percent / 100 for percent in window.percent(y, x))
        truth = float(plane(maps[name], 2 if name != "j0" else None)[y, x])
        assert readout(page, name, across, down) == (pytest.approx(truth, rel=4e-3, abs=0), y, x)
    page.point_at(f"{VINT} canvas", 0.005, 0.005)
    assert page.text(f"{VINT} output").startswith("no value at x")
    for name in ("vint", "j0"):
        canvas = page.value(f"document.querySelector('[data-map={name}] canvas').toDataURL()")
        still = page.value(f"document.querySelector('[data-map={name}] img').src")
        assert abs(pixels(canvas) - pixels(still)).max() <= 2


def pixels(address):
    return np.asarray(Image.open(io.BytesIO(base64.b64decode(address.partition(",")[2]))).convert("RGB"), int)


def test_markup_in_a_name_stays_text_and_nothing_is_fetched(page, tmp_path):
    maps, findings = dataset(MARKUP), Findings(results={"a": KeyFigure(1.0, MARKUP, headline=True)})
    maps["vint"].attrs["units"] = MARKUP
    findings.warn("odd", MARKUP)
    page.open(path := report(tmp_path, maps, findings))
    assert (page.text("h1"), page.value("document.title")) == (MARKUP, f"{MARKUP}: lumimage report")
    assert page.text(f"{VINT} output").endswith(MARKUP)
    assert page.value("document.querySelectorAll('img[onerror]').length") == 0
    fetched = {one["request"]["url"] for one in page.seen("Network.requestWillBeSent")}
    assert {url for url in fetched if not url.startswith("data:")} == {path.resolve().as_uri()}


def test_the_first_screen_holds_the_figures_and_the_maps_and_paper_the_rest(page, tmp_path):
    figures = {str(n): KeyFigure(0.7, "A figure with a long label", "V", 1e-3, True) for n in range(12)}
    findings = Findings(results=figures, assumptions=["The lamp is steady."])
    page.open(report(tmp_path, dataset(sample=np.s_[:, 40:60]), findings))
    assert page.box(".cards")["bottom"] < page.box(".main")["top"] < page.box(".main")["bottom"] < 650
    assert page.value("document.documentElement.scrollWidth") <= 1366
    shown = "document.body.innerText.includes('The lamp is steady')"
    page.value(f"addEventListener('beforeprint', () => window.printed = {shown})")
    page.send("Page.printToPDF")
    assert (page.value("window.printed"), page.value(shown)) == (True, False)


def test_a_defect_is_ringed_at_its_pixel_beside_its_sentence(page, tmp_path):
    columns = {"kind": ["shunt"], "efficiency_cost_percent": [0.2], "y": [25.0], "x": [60.0]}
    page.open(
        report(tmp_path, maps := dataset(), Findings(tables={"defects": Table("Defects", columns, "rs")}))
    )
    assert page.text(".places li").startswith("A shunt at x = 60, y = 25")
    ring, picture, window = page.box(".marked i"), page.box(".beside img"), Pictures(maps, plane).window("rs")
    x = window.left + (ring["x"] + ring["width"] / 2 - picture["x"]) / picture["width"] * window.width
    y = window.top + (ring["y"] + ring["height"] / 2 - picture["y"]) / picture["height"] * window.height
    assert (int(y), int(x)) == (25, 60)
    assert page.box(".places")["left"] > picture["right"]


def test_what_no_frame_can_test_is_said_only_beside_a_sound_map(tmp_path):
    for outcome, reasons in (("sound", ("Taken on trust.",)), ("biased", ("Leak.",))):
        findings = Findings(verdicts={"vint": Verdict(outcome, reasons)})
        findings.check(UNTESTABLE, "sound", "Taken on trust.", ("vint",))
        text = report(tmp_path, dataset(), findings).read_text(encoding="utf-8")
        assert ("Taken on trust." in text.partition("In full")[0]) == (outcome == "sound")


def test_shaded_and_only_glowing_parts_share_one_picture():
    maps = dataset()
    assert Pictures(maps, plane).parts() is None
    maps["flags"][:, 20:50, 30:40] = Flag.SHADED
    maps["flags"][:, 20:50, 70:110] = Flag.OUTSIDE | Flag.UNCONTACTED
    parts = Pictures(maps, plane).parts()
    shares = {name: share for name, _, share in parts["legend"]}
    assert shares == {"contacted": "37.5 %", "shaded": "12.5 %", "only glowing": "50 %"}
    assert len(np.unique(pixels(parts["address"]).reshape(-1, 3), axis=0)) == 4


def test_of_many_points_the_slider_keeps_the_ends_and_maximum_power():
    volts = np.linspace(0.7, 0, 200)
    currents = 35 * -np.expm1((volts - 0.7) / 0.03)
    points = slider_points(dataset(volts=volts, currents=currents, shape=(36, 51)))
    assert len(points) <= 40 and points == sorted(points, reverse=True)
    assert {0, 199, np.argmax(volts * currents)} <= set(points)


@given(st.lists(st.integers(0, 599), min_size=4, max_size=4))
def test_a_crop_holds_the_whole_sample_and_little_more(corners):
    (top, bottom), (left, right) = sorted(corners[:2]), sorted(corners[2:])
    sample = np.zeros((603, 603), bool)
    sample[top : bottom + 4, left : right + 4] = True
    survey = Window(0, 0, *sample.shape).thinned(256)
    window = survey.around(sample[survey.box])
    assert sample[window.box].sum() == sample.sum()
    assert window.width <= right - left + 0.04 * max(right - left, bottom - top) + 16


@pytest.mark.parametrize("compact", [False, True])
def test_a_window_of_a_stored_map_is_that_part_of_the_whole(tmp_path, compact):
    import dask

    maps = dataset().chunk({"point": 1, "y": 16})
    store = MapStore.create(tmp_path / "maps.zarr", maps, compact)
    dask.compute(store.writes(maps))
    for name, point in (("vint", 2), ("flags", 1), ("j0", None)):
        window = np.s_[3:79:7, 28:100:3]
        np.testing.assert_array_equal(
            store.plane(maps[name], point, window), plane(maps[name], point, window)
        )
