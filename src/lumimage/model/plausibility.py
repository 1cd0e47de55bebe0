"""Questioning inputs that lie far from the usual, since a slip of the unit gives plausible wrong maps."""

from collections.abc import Iterator
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from lumimage.model.measurement import Measurement
from lumimage.model.sweeps import SHORT_CIRCUIT_V, light_levels, negligible_current
from lumimage.model.verdicts import EVERY_MAP, PROCESSED_PICTURE, UNUSUAL_INPUT

_ZERO_CELSIUS_K = 273.15
_PER_AREA = ("rs", "rs_local", "rs_external", "rs_internal", "j0", "j02", "network_j0", "network_loss")
_CELSIUS = 15.0, 95.0
"""A room or a hot stage reads in this range in °C. A cryostat's series nearly always leaves it at one end."""
_NITROGEN_K = 76.0  # Liquid nitrogen explains readings from here up.
_HOTTEST_K = 520.0  # Any temperature near a room's that was converted to kelvin twice lies above this.
_HIGHEST_CELL_V = 6.0  # A cell of six junctions has 5.2 V.
_JSC_MA_CM2 = 1.5, 75.0
"""One sun holds photons for 69 mA/cm². A slip by a factor of 100 takes any real cell below the lower limit."""
_INJECTED_MA_CM2 = 0.5, 1e4
"""A usual current in the dark falls below this range by a slip of 100, and rises above it by one of 1000."""
_MOST_AMPERES = 100.0  # The largest wafers give 18 A.
_MOST_LEAD_DROP_V = 0.5  # This would be most of a cell's voltage.
_LONGEST_EXPOSURE_S = 1800.0  # Dark current fills even a cooled camera by then.
_USUAL_SETTINGS = {
    "sample.area_cm2": (1e-6, 1000.0, "cm²", "the area of one cell"),
    "sample.pixel_size_um": (0.02, 2e4, "µm", "the width of one pixel"),
    "diode.jsc_mA_cm2": (*_JSC_MA_CM2, "mA/cm²", "the photocurrent at one sun"),
    "absorber.jsc_mA_cm2": (*_JSC_MA_CM2, "mA/cm²", "the photocurrent at one sun"),
    "absorber.thickness_um": (0.002, 1000.0, "µm", "the absorber's thickness"),
    "lateral.thickness_um": (1.0, 2000.0, "µm", "the wafer's thickness"),
    "lateral.pitch_um": (20.0, 5e4, "µm", "the fingers' pitch"),
}
"""Each setting has a range that holds any real sample, its unit, and its meaning."""
_SAVE_RAW = (
    "Save raw data from the camera (a raw file or a linear 16-bit TIFF), in place of JPEG or sRGB pictures."
)


class _Question(NamedTuple):
    cause: str
    cure: str
    maps: tuple[str, ...] = EVERY_MAP


def question_inputs(measurement: Measurement) -> None:
    """Put a warning for each unusual input at the head of the measurement's findings."""
    findings = measurement.findings
    sources = [frame.source for frame in measurement.frames_of("signal")]
    if any(one.linearized or one.path.suffix.lower() in (".jpg", ".jpeg") for one in sources):
        reason = "The camera has processed these pictures for the eye, so they only roughly follow the light."
        findings.check(PROCESSED_PICTURE, "unchecked", reason, cure=_SAVE_RAW)
    if not measurement.points or not measurement.settings.frames.question_units:
        return
    asked = (_temperature, _voltage, _current, _exposure, _settings)
    for cause, cure, maps in (question for ask in asked for question in ask(measurement)):
        findings.warn(UNUSUAL_INPUT, f"{cause} {cure}", doubts=maps, cure=cure)
    findings.warnings.sort(key=lambda notice: notice.code != UNUSUAL_INPUT)


def looks_like_celsius(low: float, high: float) -> bool:
    """Say whether temperatures from ``low`` to ``high`` kelvin are more likely meant in °C."""
    return _CELSIUS[0] <= low < _NITROGEN_K and high <= _CELSIUS[1]


def _temperature(measurement: Measurement) -> Iterator[_Question]:
    low, high = float(measurement.temperature.min()), float(measurement.temperature.max())
    span = " to ".join(dict.fromkeys(f"{end:.4g}" for end in (low, high)))
    logged = any(frame.temperature_K for frame in measurement.frames_of("signal"))
    if looks_like_celsius(low, high):
        cure = "head its column temperature_C" if logged else f"give it as sample.temperature_C = {low:g}"
        yield _Question(
            f"Is the temperature in °C? It is taken as {span} K, which is {high - _ZERO_CELSIUS_K:.0f} °C.",
            f"For °C, {cure}; in a cryostat, set frames.question_units = false.",
        )
    elif low > _HOTTEST_K:
        cure = "head its column temperature_K" if logged else "give it as sample.temperature_K"
        yield _Question(
            f"Was kelvin given as °C? The temperature is taken as {span} K, which is {low - _ZERO_CELSIUS_K:.0f} °C.",
            f"For kelvin, {cure}.",
        )


def _voltage(measurement: Measurement) -> Iterator[_Question]:
    if not np.isfinite(measurement.voltage).any():
        return
    cells = measurement.settings.sample.cells_in_series
    highest = float(np.nanmax(measurement.voltage)) / cells
    reaches = f"The voltage reaches {highest:.3g} V per cell"
    if highest > _HIGHEST_CELL_V:
        yield _Question(
            f"Is the voltage in mV, or is this a module? {reaches}.",
            "For mV, head its column voltage_mV; for a module, set sample.cells_in_series.",
        )
    elif 0 < highest < SHORT_CIRCUIT_V and _leaves_short_circuit(measurement):
        yield _Question(
            f"Is the voltage too small? {reaches}, though the current shows that the cell is not shorted.",
            f"Check the unit of the voltage column{', and sample.cells_in_series' * (cells > 1)}.",
        )
    if (drop := float(abs(measurement.lead_drop).max())) > _MOST_LEAD_DROP_V:
        yield _Question(
            f"Is the lead resistance in mΩ? The leads are taken to drop {drop:.3g} V per cell.",
            "Give electrical.lead_resistance_ohm in Ω, and check the unit of the current.",
        )


def _leaves_short_circuit(measurement: Measurement) -> bool:
    """Say whether the current under some steady light changes by half, as it cannot near 0 V."""
    current, suns = measurement.current, measurement.suns
    flowing = ~negligible_current(current, suns, measurement.current_unit) & np.isfinite(current)
    lit = [level for level in light_levels(suns) if suns[level[0]] > 0 and flowing[level].any()]
    return any(np.nanmax(current[i]) - np.nanmin(current[i]) > np.nanmax(abs(current[i])) / 2 for i in lit)


def _photocurrent(measurement: Measurement) -> tuple[float, bool, float]:
    """Give the largest extracted current density per sun, whether that is about all of it, and its light level."""
    density, suns, volts = measurement.current_density, measurement.suns, measurement.cell_voltage
    lit = np.flatnonzero((suns > 0) & (density > 0))
    if not lit.size:
        return np.nan, False, np.nan
    best = lit[np.argmax(density[lit] / suns[lit])]
    swept = volts[next(level for level in light_levels(suns) if best in level)]
    # Below some two thirds of Voc, any working cell delivers most of its photocurrent.
    whole = volts[best] < max(SHORT_CIRCUIT_V, 0.6 * np.nanmax(swept, initial=0))
    return float(density[best] / suns[best]), bool(whole), float(suns[best])


def _current(measurement: Measurement) -> Iterator[_Question]:
    sample = measurement.settings.sample
    if measurement.current_unit == "A":
        if (amperes := float(np.nanmax(abs(measurement.current), initial=0))) > _MOST_AMPERES:
            cause = f"Is the current in mA? It is taken to reach {amperes:.3g} A."
            yield _Question(cause, "For mA, head its column current_mA.", _PER_AREA)
        return
    per_sun, whole, suns = _photocurrent(measurement)
    dark = np.nan_to_num(-measurement.current_density[measurement.suns == 0]).max(initial=0)
    concentrated = max(1.0, np.nan_to_num(measurement.suns).max())
    if per_sun > _JSC_MA_CM2[1] or (whole and per_sun < _JSC_MA_CM2[0]):
        low = per_sun < _JSC_MA_CM2[0]
        cause = f"The cell delivers {per_sun:.3g} mA/cm² per sun, where 10 to 45 is usual."
    elif dark > _INJECTED_MA_CM2[1] * concentrated or (np.isnan(per_sun) and 0 < dark < _INJECTED_MA_CM2[0]):
        low = dark < _INJECTED_MA_CM2[0]
        cause = f"The current in the dark reaches {dark:.3g} mA/cm², where 3 to 50 is usual."
    else:
        return
    suspects = [f"the current is in {'A and not mA' if low else 'mA and not A'}"]
    if any(frame.current_mA_cm2 is None and frame.current_A for frame in measurement.frames_of("signal")):
        slip = "the whole module's" if sample.cells_in_series > 1 else "mm²"
        suspects.insert(not low, f"the area of {sample.area_cm2:g} cm² is {slip if low else 'too small'}")
    if (low and suns > 1) or (not low and suns <= 1):
        suspects.append(f"the light of {suns:g} suns is {'in mW/cm²' if low else 'stated too low'}")
    question = f"Is the current density too {'low' if low else 'high'}?"
    yield _Question(f"{question} {cause}", f"Check whether {', or '.join(suspects)}.", _PER_AREA)


def _exposure(measurement: Measurement) -> Iterator[_Question]:
    if (longest := max(frame.seconds for frame in measurement.frames_of("signal"))) > _LONGEST_EXPOSURE_S:
        cause = f"Is the exposure in ms? It is taken to reach {longest:g} s."
        yield _Question(cause, "For ms, head its column exposure_ms.", ("signal", "photon_flux"))


def _settings(measurement: Measurement) -> Iterator[_Question]:
    for key, (least, most, unit, meaning) in _USUAL_SETTINGS.items():
        if (value := attrgetter(key)(measurement.settings)) and not least <= value <= most:
            yield _Question(
                f"Is {meaning} really {value:g} {unit}? That is far from the usual.", f"Give {key} in {unit}."
            )
