"""The stored results of the sample that ``absorber.reference`` names."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lumimage.errors import InputError
from lumimage.io.results_folder import SUMMARY_NAME, undisturbed
from lumimage.io.tables.reader import read_table
from lumimage.model.findings import Curve, Findings
from lumimage.model.measurement import Measurement

SIGNAL_CURVE = Curve("open_circuit_signal")
FLUX_COLUMN = "photon_flux_cm2_s"
_SPLITTING_COLUMNS = ("qfls_eV", "implied_voc_V")
_CONDITIONS = ("suns", "temperature_K")
_COLUMNS = (*_CONDITIONS, SIGNAL_CURVE.column, FLUX_COLUMN, *_SPLITTING_COLUMNS, "peak_energy_eV", "ere")


@dataclass(frozen=True)
class Reference:
    name: str
    columns: Mapping[str, np.ndarray]
    summary: Mapping[str, Any]
    """The summary is empty if only the reference's ``curves.csv`` is at hand."""

    @property
    def is_series(self) -> bool:
        return {"suns", SIGNAL_CURVE.column} <= set(self.columns)

    @property
    def splitting_column(self) -> str | None:
        return next((name for name in _SPLITTING_COLUMNS if name in self.columns), None)

    def setting(self, section: str, key: str) -> Any:
        return self.summary.get("settings_used", {}).get(section, {}).get(key)


def _summary(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        return {}


def read_reference(measurement: Measurement, _: Findings) -> Reference | None:
    if not measurement.settings.absorber.reference:
        return None
    path = Path(measurement.settings.absorber.reference)
    return undisturbed(path.parent if path.suffix == ".csv" else path, lambda: _read(path))


def _read(path: Path) -> Reference:
    file = path / "curves.csv" if path.is_dir() else path
    table = read_table(file) if file.is_file() else None
    names = [header.text for header in table.headers] if table else []
    columns = {
        name: table.numbers(names.index(name), blanks=True) for name in _COLUMNS if table and name in names
    }
    reference = Reference(path.name, columns, _summary(file.with_name(SUMMARY_NAME)))
    if not (reference.is_series or reference.splitting_column):
        raise InputError(
            f"absorber.reference: {path} holds no results of an intensity series, and no splitting. "
            "Analyse the reference with `lumimage run`, and name its results folder."
        )
    return reference
