from matplotlib.figure import Figure

from lumimage.report.pictures import _PlainText


def test_a_logarithmic_axis_has_short_labels():
    axis = Figure().subplots(subplot_kw={"yscale": "log", "ylim": (1e-5, 1e6)}).yaxis
    axis.set_major_formatter(labels := _PlainText())
    assert labels.format_ticks([1e-4, 0.01, 1000, 1e5]) == ["10⁻⁴", "0.01", "1000", "10⁵"]
