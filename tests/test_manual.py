"""The manual and the code agree. `python tests/test_manual.py` renews the list of settings."""

import json
import re
import sys
from pathlib import Path

import numpy as np
import pytest

import lumimage
import lumimage.maps.voltage
from lumimage import pipeline
from lumimage.errors import Unsupported
from lumimage.maps.contract import Analysis, MapInfo
from lumimage.maps.voltage.vint import ANALYSIS as VOLTAGES
from lumimage.settings import Settings

DOCS = Path(__file__).parents[1] / "docs"
SETTINGS_PAGE, HEADING = DOCS / "measuring/settings.md", "## All keys\n"


def settings_page():
    lines = [SETTINGS_PAGE.read_text(encoding="utf-8").partition(HEADING)[0] + HEADING]
    for section, field in list(Settings.model_fields.items())[1:]:
        lines += [f"### `[{section}]`\n", "| Key | Default | Meaning |", "| --- | --- | --- |"]
        for key, own in field.annotation.model_fields.items():
            default = own.get_default(call_default_factory=True)
            shown = "" if default is None else f"`{json.dumps(default)}`"
            lines.append(f"| `{key}` | {shown} | " + re.sub(r"([*|\[\]])", r"\\\1", own.description) + " |")
        lines.append("")
    return "\n".join(lines)


def manual():
    return "\n".join(page.read_text(encoding="utf-8") for page in DOCS.rglob("*.md"))


def test_the_list_of_settings_is_current():
    assert SETTINGS_PAGE.read_text(encoding="utf-8") == settings_page()


def test_every_map_is_explained():
    names = {name for name in pipeline.known_maps() if not name.endswith(("_sigma", "_flags"))}
    assert names - set(re.findall(r"`(\w+)`", manual())) == set()


def test_every_warning_is_explained():
    source = "".join(file.read_text(encoding="utf-8") for file in (DOCS.parent / "src").rglob("*.py"))
    assert (
        set(re.findall(r'\.warn\(\s*"([\w-]+)"', source)) - set(re.findall(r"`([\w-]+)`", manual())) == set()
    )


@pytest.fixture
def analyses_found_anew():
    pipeline.analyses.cache_clear()
    yield
    pipeline.analyses.cache_clear()
    sys.modules.pop("lumimage.maps.voltage.drop", None)


def test_the_example_analysis_takes_one_new_module(tmp_path, monkeypatch, analyses_found_anew, test_images):
    page = (DOCS / "architecture.md").read_text(encoding="utf-8")
    (tmp_path / "drop.py").write_text(re.search(r"```python\n(.*?)```", page, re.S)[1], encoding="utf-8")
    monkeypatch.setattr(lumimage.maps.voltage, "__path__", [*lumimage.maps.voltage.__path__, str(tmp_path)])
    results = lumimage.analyze(lumimage.open(test_images / "cigs_cell"), ["vint", "voltage_drop"])
    maps, summary = results.maps, results.summary
    np.testing.assert_allclose(maps["voltage_drop"], maps["vint"] - maps["voltage"], atol=1e-6)
    assert summary["results"]["largest_drop_V"] == pytest.approx(0.6046, abs=1e-3)
    assert "temperature" in summary["result_details"]["largest_drop_V"]["budget"]
    assert summary["verdicts"]["voltage_drop"] == summary["verdicts"]["vint"]


@pytest.mark.parametrize(("declared", "error"), [((), TypeError), ((VOLTAGES,), lumimage.InputError)])
def test_an_analysis_must_declare_what_it_draws_on(monkeypatch, test_images, declared, error):
    def build(context):
        raise Unsupported(f"It got {context.use(VOLTAGES).curve.column}.")

    own = Analysis("own", (MapInfo("own", "Own", "1"),), lambda _: None, build, may_use=declared)
    monkeypatch.setattr(pipeline, "analyses", lambda: {"own": own})
    with pytest.raises(error, match="It got vint_V" if declared else "must list vint"):
        lumimage.analyze(lumimage.open(test_images / "cigs_cell"), ["own"])


if __name__ == "__main__":
    SETTINGS_PAGE.write_text(settings_page(), encoding="utf-8")
