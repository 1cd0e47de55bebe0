from concurrent.futures import ThreadPoolExecutor

import numpy as np
from matplotlib.figure import Figure

from lumimage.model.findings import Chart, Series
from lumimage.report.pictures import _PlainText, chart_picture

X = np.linspace(1, 9, 5)
CHARTS = [
    Chart("", "a", "b", [Series("one", X, 1e-13 * X), Series("two", X, -1e-13 * X)], y_range=(0, 1e-12)),
    Chart("", "c", "d", [Series("one", 0.6 + X / 100, X)]),
    Chart("", "c", "d", [Series("one", X, np.nan * X)]),
    Chart("", "e", "f", [Series("one", X, 10**X)], log_y=True),
    Chart("", "e", "f", [Series("one", X, X - 2)], log_y=True),
    Chart("", "", "g", [Series("one", ["left", "right"], [1, 2], "bars")]),
]


def alone(chart):
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(chart_picture, chart).result()


def test_a_chart_shows_nothing_of_the_one_before():
    fresh = [alone(chart) for chart in CHARTS]
    assert [chart_picture(chart) for chart in CHARTS + CHARTS[::-1]] == fresh + fresh[::-1]


def test_a_logarithmic_axis_has_short_labels():
    axis = Figure().subplots(subplot_kw={"yscale": "log", "ylim": (1e-5, 1e6)}).yaxis
    axis.set_major_formatter(labels := _PlainText())
    assert labels.format_ticks([1e-4, 0.01, 1000, 1e5]) == ["10⁻⁴", "0.01", "1000", "10⁵"]
