"""What the calculator commands share: checking numbers, and printing a result as text or as JSON."""

import json
import math
import sys
from collections.abc import Mapping
from typing import Annotated, Any

import typer

from lumimage.errors import InputError

AsJson = Annotated[bool, typer.Option("--json", help="Print JSON instead of text.")]
_LARGEST = 1e12


def _kelvin(text: str | float) -> float:
    """Read a temperature such as ``298.15`` or ``25C``, and question one that looks like °C."""
    from lumimage.io.tables.numbers import split_unit
    from lumimage.io.units import convert
    from lumimage.model.plausibility import looks_like_celsius

    number, unit = split_unit(str(text))
    try:
        kelvin = convert(float(number), unit or "K", "K")
    except ValueError:
        kelvin = None
    if kelvin is None:
        raise typer.BadParameter(f"{text!r} is no temperature. Give kelvin, as in 298.15, or °C, as in 25C.")
    if not unit and looks_like_celsius(kelvin, kelvin):
        print(
            f"Is the temperature in °C? It is taken as {kelvin:g} K. For °C, write {kelvin:g}C.",
            file=sys.stderr,
        )
    return kelvin


def temperature_option(meaning: str) -> Any:
    """Declare an option that takes kelvin, or °C with its unit."""
    return typer.Option(parser=_kelvin, metavar="KELVIN", help=f"{meaning}: in kelvin, or like 25C.")


def require_positive(smallest: float = 1e-9, /, **options: float | None) -> None:
    """Refuse an option that is not a positive number. None stands for one that was left out."""
    for name, value in options.items():
        if value is not None and not smallest <= value <= _LARGEST:
            raise InputError(
                f"--{name.replace('_', '-')} is {value:g}, but it must be a positive number from {smallest:g} to "
                f"{_LARGEST:g}. --help gives its unit."
            )


def _strict(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(result: Mapping[str, Any]) -> None:
    print(json.dumps(_strict({"format_version": 1, **result}), indent=2, allow_nan=False))
