"""Installed plug-ins add maps and formats, and one that fails stops nothing else."""

import struct

import numpy as np
import pytest
from plugin_builders import EXAMPLE, installed_plugins

import lumimage
from lumimage.batch.job import RunOptions
from lumimage.cli import main
from lumimage.errors import Unsupported
from lumimage.maps.contract import Analysis
from lumimage.maps.run import Run
from lumimage.maps.voltage.vint import ANALYSIS as VOLTAGES
from lumimage.physics.constants import thermal_voltage
from lumimage.pipeline import missing_for_maps

ANALYSIS = """
from lumimage.plugin import *

def crash(*_, **__):
    raise RuntimeError("out of coffee")

def build(context):
    vint = context.need(VOLTAGES).vint
    crashing = map_points("own", [step(crash, vint=at(vint, i)) for i in range(len(vint))], vint)
    return {output}

PLUGIN = Analysis({name!r}, (MapInfo({map!r}, "Own", "1", {colours!r}),), {missing}, build, needs=(VOLTAGES,))
"""
READER = """
import numpy as np
from lumimage.plugin import *

class OneRow(Source):
    def read(self, page, rows=slice(None)):
        return np.ones((1, 5), "u2")

PLUGIN = Reader({!r}, lambda path, _: OneRow(path=path, pages=1, shape=(4, 5), dtype=np.dtype("u2")))
"""


def analysis(output="Output({'own': vint})", name="own", map="own", colours="gray", missing="lambda _: None"):
    return ANALYSIS.format(output=output, name=name, map=map, colours=colours, missing=missing)


def finishing(statement):
    return analysis(f"Output({{'own': vint}}, finish=lambda _, findings: {statement})")


def failures(results):
    return [notice.message for notice in results.warnings if notice.code == "plugin-failed"]


@pytest.fixture
def cell(tmp_path):
    """A simulated cell in the example's format, whose internal voltage is 0.6 V and 0.62 V."""
    folder = tmp_path / "cell"
    folder.mkdir()
    for name, exposure_s in (("a.lcam", 2.0), ("b.LCAM", 1.0)):
        vint = 0.6 if name == "a.lcam" else 0.62
        counts = np.full((6, 8), round(exposure_s * np.exp((vint - 0.36) / thermal_voltage(298.15))), "<u2")
        (folder / name).write_bytes(struct.pack("<4sIId", b"LCAM", 6, 8, exposure_s) + counts.tobytes())
    (folder / "frames.csv").write_text("file,voltage_V\na.lcam,0.61\nb.LCAM,0.65\n", encoding="utf-8")
    (folder / "lumimage.toml").write_text(
        '[voltage]\noffset = 0.36\n[sample]\nmask = "none"\n', encoding="utf-8"
    )
    return folder


def test_the_example_reads_its_format_and_adds_its_map(tmp_path, cell, capsys):
    with installed_plugins(tmp_path, EXAMPLE):
        assert main(["run", str(cell), "--out", str(tmp_path / "out"), "--maps", "voltage_drop"]) == 0
        assert missing_for_maps(lumimage.open(cell))["voltage_drop"] is None
    assert "Made voltage_drop" in capsys.readouterr().out
    results = lumimage.load(tmp_path / "out")
    np.testing.assert_allclose(results.maps["voltage_drop"][:, 3, 4], [-0.01, -0.03], atol=1e-5)
    assert results.summary["results"]["largest_drop_V"] == pytest.approx(-0.03, abs=1e-5)
    assert results.summary["plugins"] == [
        {"group": f"lumimage.{group}", "name": name, "package": "lumimage-example", "version": "1.0"}
        for group, name in (("readers", "lcam"), ("analyses", "drop"))
    ]
    assert not failures(results)
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "Voltage lost on the way" in page and "plug-in drop (lumimage-example 1.0)" in page


def test_added_files_are_found_without_a_table(tmp_path, cell):
    (cell / "frames.csv").unlink()
    for name, volts in (("a.lcam", 0.61), ("b.LCAM", 0.65)):
        (cell / name).rename(cell / f"{volts}V.lcam")
    with installed_plugins(tmp_path, EXAMPLE):
        measurement = lumimage.open(cell, overrides={"frames.pattern": "{voltage_V}V.lcam"})
    assert list(measurement.voltage) == [0.61, 0.65]


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("import no_such_camera", "no_such_camera"),
        ("raise SystemExit('no dongle')", "no dongle"),
        ("PLUGIN = 3", "must name"),
        (analysis(name="vint"), "name vint is taken"),
        (analysis(map="rs"), "name rs is taken"),
        (analysis(map="suns"), "name suns is taken"),
        (analysis(map="Own map"), "lower-case"),
        (analysis(colours="sunset"), "no colour map"),
        (analysis(missing="crash"), "out of coffee"),
        (analysis("crash()"), "out of coffee"),
        (analysis("Output({'own': vint}, {'mean': sample_mean(crashing)}, print)"), "out of coffee"),
        (analysis("Output({'vint': 2 * vint})"), "without declaring"),
        (analysis("Output({'own': vint[:, 1:]})"), "has the sizes"),
        (finishing("crash()"), "out of coffee"),
        (finishing("findings.add_curve('vint_V', [1, 2])"), "replace the curve vint_V"),
    ],
    ids=lambda value: value if "\n" not in value else "",
)
def test_a_faulty_analysis_is_named_and_stops_nothing_else(tmp_path, cell, source, cause):
    with installed_plugins(tmp_path, EXAMPLE, analysis=source):
        measurement = lumimage.open(cell)
        assert missing_for_maps(measurement)["vint"] is None
        results = lumimage.analyze(measurement)
        (message,) = failures(results)
        assert "plug-in bad (a-lab 2.0)" in message and cause in message
        assert "own" not in results.maps and "voltage_drop" in results.maps
        np.testing.assert_allclose(results.curves["vint_V"], [0.6, 0.62], atol=1e-5)
        np.testing.assert_allclose(results.maps["vint"][:, 0, 0], [0.6, 0.62], atol=1e-5)
        assert [one["name"] for one in results.summary["plugins"]] == ["lcam", "drop"]


@pytest.mark.parametrize(
    "source", [analysis("Output({'own': crashing})"), finishing("findings.results.update(own=3.0)")], ids="12"
)
def test_results_are_saved_whole_without_a_plugin_that_spoils_the_saving(tmp_path, cell, source):
    with installed_plugins(tmp_path, EXAMPLE, analysis=source):
        results = lumimage.load(lumimage.analyze(lumimage.open(cell)).save(tmp_path / "out"))
    assert results.skipped["own"] == failures(results)[0]
    assert not (tmp_path / "out/maps.zarr/own").exists()
    np.testing.assert_allclose(results.maps["voltage_drop"][:, 0, 0], [-0.01, -0.03], atol=1e-5)


def test_a_fault_of_the_data_is_not_blamed_on_an_analysis(tmp_path, cell):
    with installed_plugins(tmp_path, EXAMPLE):
        results = lumimage.analyze(lumimage.open(cell))
        (cell / "a.lcam").write_bytes(b"LCAM")
        with pytest.raises(lumimage.InputError, match=r"a\.lcam: the plug-in lcam"):
            results.save(tmp_path / "out")


def test_plain_xarray_arithmetic_makes_a_map(tmp_path, cell):
    source = analysis("Output({'own': vint.astype(float).mean('point').T})")
    with installed_plugins(tmp_path, EXAMPLE, analysis=source):
        own = lumimage.analyze(lumimage.open(cell), ["own"]).maps["own"]
    assert (own.dims, own.dtype) == (("y", "x"), np.float32)
    np.testing.assert_allclose(own, 0.61, atol=1e-5)


@pytest.mark.parametrize(
    ("source", "error"), [(analysis("crash()"), RuntimeError), ("1 / 0", lumimage.InputError)], ids="12"
)
def test_naming_the_map_of_a_faulty_plugin_is_an_error(tmp_path, cell, source, error):
    with installed_plugins(tmp_path, EXAMPLE, analysis=source), pytest.raises(error, match="plug-in bad"):
        lumimage.analyze(lumimage.open(cell), ["own"])


@pytest.mark.parametrize("suffixes", [(".own", ".tif"), (".own", ".toml"), ".own", (".OWN",)])
def test_a_faulty_reader_is_named_and_stops_nothing_else(tmp_path, cell, suffixes):
    (lone := tmp_path / "frame.own").write_bytes(b"1")
    with installed_plugins(tmp_path, EXAMPLE, reader=READER.format(suffixes)):
        assert "plug-in bad" in failures(lumimage.analyze(lumimage.open(cell), ["vint"]))[0]
        with pytest.raises(lumimage.InputError, match="plug-in bad") as caught:
            lumimage.open(lone)
    assert str(caught.value).count("plug-in bad") == 1


def test_a_reader_must_return_what_it_declared(tmp_path):
    (lone := tmp_path / "frame.own").write_bytes(b"1")
    with (
        installed_plugins(tmp_path, reader=READER.format((".own",))),
        pytest.raises(lumimage.InputError, match=r"frame\.own: the plug-in bad .*\(1, 5\)"),
    ):
        lumimage.analyze(lumimage.open(lone)).findings()


def test_a_batch_redoes_results_when_the_plugins_change(tmp_path, cell):
    with installed_plugins(tmp_path / "first", EXAMPLE):
        out = lumimage.analyze(measurement := lumimage.open(cell)).save(tmp_path / "out")
        assert RunOptions().finished(measurement, out)
    with installed_plugins(tmp_path / "second", EXAMPLE, analysis=analysis()):
        assert RunOptions().finished(measurement, out) is None


@pytest.mark.parametrize(("declared", "error"), [((), TypeError), ((VOLTAGES,), Unsupported)])
def test_an_analysis_must_declare_what_it_draws_on(test_images, declared, error):
    def build(context):
        raise Unsupported(f"It got {context.use(VOLTAGES).curve.column}.")

    own = Analysis("own", (), lambda _: None, build, may_use=declared)
    with pytest.raises(error, match="It got vint_V" if declared else "must list vint"):
        Run(lumimage.open(test_images / "cigs_cell"), frozenset()).output(own)


def test_a_faulty_probe_is_named_and_raises_nothing(tmp_path, cell):
    with installed_plugins(tmp_path, EXAMPLE, analysis=analysis("Output({'own': vint}, probe=crash)")):
        results = lumimage.analyze(lumimage.open(cell))
        (chart,) = results.probe(0, np.ones((6, 8), bool))
    assert "plug-in bad" in chart.title and "out of coffee" in chart.caption
    assert "own" in results.maps
