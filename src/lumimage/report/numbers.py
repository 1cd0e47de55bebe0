"""Numbers for people: in a familiar unit, and rounded to their uncertainty."""

import math

import numpy as np

from lumimage.model.findings import KeyFigure

_SHOWN_UNITS = {"V": (1e3, "mV"), "fraction": (1e2, "%"), "1": (1.0, "")}
_PLAIN_POWERS = range(-3, 5)


def _last_digit(error: float) -> int:
    """The power of ten to round at: two digits of an error that starts with 1 or 2, and else one."""
    digits, _, power = f"{error:.1e}".partition("e")
    return int(power) - (float(digits) < 3)


def _rounded(values: list[float], last: int) -> tuple[list[str], str]:
    """The values down to the digit of 10**last, and their common power of ten, if they need one."""
    power = math.floor(math.log10(max(abs(round(value, -last)) for value in values)))
    shift = 0 if power in _PLAIN_POWERS else power
    texts = [f"{round(value, -last) / 10.0**shift + 0:.{max(shift - last, 0)}f}" for value in values]
    return texts, f"e{shift}" if shift else ""


def error_text(error: float, unit: str) -> str:
    """An uncertainty or a share of one, such as ``0.3 mV``."""
    if not math.isfinite(error):
        return "of unknown size"
    scale, unit = _SHOWN_UNITS.get(unit, (1.0, unit))
    (digits,), power = _rounded([error * scale], _last_digit(error * scale)) if error else (["0"], "")
    return f"{digits}{power} {unit}".strip()


def figure_text(figure: KeyFigure) -> str:
    """A result such as ``709.9 ± 1.2 mV``. An error that leaves out all but the noise says so."""
    value = figure.value
    if value is None or (isinstance(value, float | np.floating) and not math.isfinite(value)):
        return "no value"
    if isinstance(value, str | int | np.integer):
        return f"{value} {figure.unit}".strip()
    scale, unit = _SHOWN_UNITS.get(figure.unit, (1.0, figure.unit))
    has_budget = figure.uncertainty is not None
    value, error = value * scale, ((figure.uncertainty if has_budget else figure.sigma) or 0) * scale
    if not math.isfinite(error):
        return f"{value:.3g} {unit}".strip() + " (uncertainty unknown)"
    # Noise alone that four digits do not reach would only suggest a false precision.
    if not error > (1e-9 if has_budget else 1e-4) * abs(value):
        return f"{value:.4g} {unit}".strip()
    (digits, spread), power = _rounded([value, error], _last_digit(error))
    text = f"({digits} ± {spread}){power}" if power else f"{digits} ± {spread}"
    return f"{text} {unit}".strip() + ("" if has_budget else " (noise only)")


def table_cell(value: object) -> str:
    """Four digits of a number, and nothing where there is no value."""
    if isinstance(value, float | np.floating):
        return f"{value:.4g}" if np.isfinite(value) else ""
    return "" if value is None else str(value)
