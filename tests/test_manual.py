"""The manual and the code agree. `python tests/test_manual.py` renews the list of settings."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from plugin_builders import EXAMPLE, installed_plugins

import lumimage
from lumimage import pipeline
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


def test_the_example_analysis(tmp_path, test_images):
    assert "examples/plugin/lumimage_example/drop.py" in (DOCS / "plugins.md").read_text(encoding="utf-8")
    with installed_plugins(tmp_path, EXAMPLE):
        results = lumimage.analyze(lumimage.open(test_images / "cigs_cell"), ["vint", "voltage_drop"])
        results.findings()
    maps, summary = results.maps, results.summary
    np.testing.assert_allclose(maps["voltage_drop"], maps["vint"] - maps["voltage"], atol=1e-6)
    assert summary["results"]["largest_drop_V"] == pytest.approx(0.6046, abs=1e-3)
    assert "temperature" in summary["result_details"]["largest_drop_V"]["budget"]
    assert summary["verdicts"]["voltage_drop"] == summary["verdicts"]["vint"]


if __name__ == "__main__":
    SETTINGS_PAGE.write_text(settings_page(), encoding="utf-8")
