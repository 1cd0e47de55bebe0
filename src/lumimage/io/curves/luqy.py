"""The conditions and results that a LuQY instrument writes above its spectra."""

import math

from lumimage.io.tables.reader import TextTable

_LINES = {
    "suns": (("laser intensity",), "suns"),
    "laser_intensity_mW_cm2": (("laser intensity",), "mW/cm²"),
    "voltage_V": (("bias voltage",), "V"),
    "current_mA_cm2": (("smu current density",), "mA/cm²"),
    "exposure_s": (("integration time",), "s"),
    "instrument_luqy": (("luqy",), "1"),
    "instrument_qfls_eV": (("qfls", "qfls luqy"), "eV"),
    "instrument_qfls_het_eV": (("qfls het",), "eV"),
    "instrument_qfls_confidence": (("qfls confidence", "ivoc confidence"), None),
    "instrument_bandgap_eV": (("bandgap",), "eV"),
    "instrument_jsc_mA_cm2": (("jsc",), "mA/cm²"),
    "instrument_eqe_at_laser": (("eqe laser wavelength",), None),
    "instrument_spot_cm2": (("laser spot size",), "cm²"),
    "instrument_area_cm2": (("subcell area",), "cm²"),
}
# Older software gives the splitting as an implied voltage.
_OLDER_LINES = {"instrument_qfls_eV": "ivoc", "instrument_qfls_het_eV": "ivoc het"}
_METER_ZERO = {"voltage_V": 1e-3, "current_mA_cm2": 1e-2}  # Smaller readings count as no bias.


def is_luqy(table: TextTable) -> bool:
    return any(header.is_named("luqy") for _, header, _ in table.labelled_lines())


def luqy_header(table: TextTable, pages: int) -> tuple[tuple[dict[str, float], ...], dict[str, str]]:
    """Read each spectrum's conditions and the warnings, for ``Source.header`` and ``Source.notes``."""
    lines = {key: table.stated(*names, unit=unit) for key, (names, unit) in _LINES.items()}
    lines |= {key: table.stated(name, unit="V") for key, name in _OLDER_LINES.items() if not lines[key]}
    for key, values in lines.items():
        if len(values) not in (0, pages):
            raise table.error(
                f"its header has {len(values)} value(s) of {_LINES[key][0][0]!r} for {pages} spectra. "
                "Export it again, or remove a column from both header and spectra."
            )
    # The instrument writes 0 V and 0 mA/cm² when no source meter is connected: that is open circuit.
    biased = any(abs(value) >= zero for key, zero in _METER_ZERO.items() for value in lines[key])
    if not biased:
        lines["voltage_V"] = lines["current_mA_cm2"] = []
    header = tuple(
        {
            key: values[page]
            for key, values in lines.items()
            if values and _is_stated(key, values[page], biased)
        }
        for page in range(pages)
    )
    notes = {}
    if not biased and 0 in lines["suns"] + lines["laser_intensity_mW_cm2"]:
        notes["no-intensity"] = (
            f"{table.path.name} states a laser intensity of 0, yet has a spectrum with no bias. "
            "The light level is taken as unknown; a frame table can give it in a suns column."
        )
    return header, notes


def _is_stated(key: str, value: float, biased: bool) -> bool:
    if key in ("suns", "laser_intensity_mW_cm2"):
        return value > 0 or (biased and value == 0)
    return value > 0 if key == "exposure_s" else math.isfinite(value)
