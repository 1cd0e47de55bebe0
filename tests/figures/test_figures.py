import csv
import re
from itertools import combinations

import numpy as np
import pytest
import tifffile
from builders import run
from change_builders import Cell, Mount, photograph
from hypothesis import given, strategies as st
from matplotlib.text import Text
from PIL import Image

import lumimage
from lumimage import FigureSpec
from lumimage.figures.layout import Lettering
from lumimage.figures.scales import ColourScale

SWEEP = ((0.0, 1.0), (0.06, 1.0), (-0.02, 1.0))


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    """One cell twice, the second time in reverse order and with a damaged spot."""
    root, saved = tmp_path_factory.mktemp("figure"), []
    for n, points in enumerate((SWEEP, SWEEP[::-1])):
        cell = Cell(half=(16.0, 24.0), damage=-0.002 * n)
        folder = photograph(
            root / f"cell_{n}", cell, Mount(shape=(44, 60)), n, points=points, settings="pixel_size_um = 100"
        )
        saved.append(lumimage.load(run(folder, ["vint", "rs", "signal"]).save(root / f"results_{n}")))
    return saved


def folder_of(results):
    return results.origin["path"].replace("cell_", "results_")


def texts(figure):
    """Those that are drawn: an axis also keeps labels for ticks beyond its ends."""
    figure.canvas.draw()
    own = [*figure.texts, *(text for legend in figure.legends for text in legend.findobj(Text))]
    for axis in (one for axes in figure.axes if axes.axison for one in (axes.xaxis, axes.yaxis)):
        low, high = sorted(axis.get_view_interval())
        own += [
            axis.label,
            *(tick.label1 for tick in axis.get_major_ticks() if low <= tick.get_loc() <= high),
        ]
    return [text for text in own if text.get_visible() and text.get_text()]


@pytest.mark.parametrize("width", [85, 170])
@pytest.mark.parametrize(
    ("count", "maps"), [(1, ["vint"]), (2, ["rs", "vint_V"]), (2, ["vint", "rs", "signal"])]
)
def test_nothing_overlaps_or_is_small_or_cut_off(samples, width, count, maps):
    labels = ["as deposited, before any treatment at all", "a_long_name_without_a_single_space_$5"][:count]
    figure = lumimage.figure(samples[:count], maps, width_mm=width, labels=labels).figure
    assert figure.get_size_inches()[0] == pytest.approx(width / 25.4)
    own = texts(figure)
    assert min(text.get_fontsize() for text in own) >= 7
    boxes = [one.get_window_extent() for one in (*own, *figure.axes)]
    assert all(figure.bbox.padded(0.5).contains(*corner) for box in boxes for corner in box.corners())
    assert not [pair for pair in combinations(boxes, 2) if pair[0].padded(-0.5).overlaps(pair[1])]


def test_samples_share_limits_and_conditions(samples):
    first, second = lumimage.figure(samples, ["vint"], points=[1]).panels
    assert (first.point, second.point) == (1, 1) and first.scale is second.scale
    assert [panel.point for panel in lumimage.figure(samples, ["vint"], points=[0, "0.67V"]).panels] == [
        0,
        2,
        2,
        0,
    ]
    assert first.image.shape == (32, 48)


def test_samples_with_no_point_in_common_are_drawn_with_a_caution(samples, tmp_path):
    dim = run(
        photograph(tmp_path, Cell(half=(16.0, 24.0)), Mount(shape=(44, 60)), 3, points=[(0.0, 0.1)]), ["vint"]
    )
    assert "share no operating point" in lumimage.figure([samples[0], dim], ["vint"]).cautions[-1]
    assert "share no" not in lumimage.figure(samples, ["vint"]).caption


def test_a_change_is_centred_and_before_and_after_share_a_scale(samples):
    drawing = lumimage.figure(lumimage.compare(*samples), ["vint_before", "vint_after", "vint_change"])
    before, after, change = (panel.scale for panel in drawing.panels)
    assert before is after and (change.low, change.colormap) == (-change.high, "RdBu")
    assert "(mV)" in change.label and "the change from cell_0 to cell_1" in drawing.caption


def test_the_command_repeats_a_figure_with_its_numbers_and_caption(cli, samples, tmp_path):
    spec = FigureSpec(("vint",), ("vint_V",), ("voc",), {"vint": (0.64, 0.66)}, ("A", "B"), 120.5, 2, 8.0)
    files = lumimage.figure(samples, spec).save(tmp_path / "python" / "f.svg")
    assert cli("figure", *map(folder_of, samples), "--out", tmp_path / "f.svg", *spec.arguments())[0] == 0
    assert len(files) == 5 and all(file.read_bytes() == (tmp_path / file.name).read_bytes() for file in files)
    words = re.findall(r"<text[^>]*>([^<]*)</text>", files[0].read_text(encoding="utf-8"))
    assert {"a", "b", "c", "A", "B", "1 mm", "Internal voltage (V)"} <= set(words)
    assert "1 sun, 298 K" in (tmp_path / "f_caption.txt").read_text(encoding="utf-8")
    with (tmp_path / "f_numbers.csv").open(encoding="utf-8-sig") as file:
        row = next(csv.DictReader(file))
    shown = samples[0].maps["vint"][0].values
    assert (float(row["median"]), row["colour_low"]) == (pytest.approx(np.nanmedian(shown)), "0.64")
    assert np.nansum(tifffile.imread(tmp_path / "f_maps.tif", key=0)) == pytest.approx(np.nansum(shown))


def test_pdf_keeps_its_text_and_png_has_the_width(samples, tmp_path):
    drawing = lumimage.figure(samples[0], "vint", tmp_path / "f.pdf", dpi=254)
    data = (tmp_path / "f.pdf").read_bytes()
    assert b"/FontFile2" in data and b"/Type3" not in data
    with Image.open(drawing.save(tmp_path / "f.png")[0]) as picture:
        assert abs(picture.width - 850) <= 1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--maps vimt", "Did you mean vint?"),
        ("--maps vint --limits vint=600:700", "in its own unit, V"),
        ("--maps vint --limits vint=0.7", "such as vint=0.6:0.7"),
        ("--maps vint --limits rs=1:2", "which is not drawn"),
        ("--maps vint --point 9", "has no point 9"),
        ("--maps vint --point 0.3V", "has no point 0.3V"),
        ("--maps vint --point best", "cannot be read"),
        ("--maps rs --point voc", "no value in any pixel"),
        ("--maps vint --columns 9", "at most 3 columns"),
        ("--maps vint --width 3.3", "from 30 to 600"),
        ("--maps vint --label a --label b", "a label for each"),
        ("--curve nothing", "has no curve"),
        ("--maps vint --out f.jpg", "ends in .pdf, .svg or .png"),
        ("", "Name the maps"),
    ],
)
def test_bad_options_are_refused(cli, samples, tmp_path, options, words):
    status, text = cli("figure", folder_of(samples[0]), "--out", tmp_path / "f.pdf", *options.split())
    assert status == 2 and words in text and not list(tmp_path.iterdir())


@given(st.floats(-9, 9), st.floats(0.01, 9), st.integers(-15, 18), st.sampled_from(["V", "1"]), st.booleans())
def test_each_number_on_a_colour_bar_is_true(start, span, power, unit, log):
    low = (abs(start) + 1 if log else start) * 10.0**power
    scale = ColourScale(
        "", unit, "viridis", low, low * 10 ** (1 + span) if log else low + span * 10.0**power, log
    )
    ticks = scale.ticks(35, Lettering(7).width)
    assert len(ticks) >= 2
    for value, text in ticks:
        plain = text.translate(str.maketrans("−⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "--0123456789"))
        number = 10.0 ** int(plain[2:]) if plain != text and text.startswith("10") else float(plain)
        assert number * scale.shown_unit[0] == pytest.approx(
            value, rel=1e-6, abs=1e-9 * span * 10.0**power * (not log)
        )
