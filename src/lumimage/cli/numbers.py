"""What the calculator commands share: checking numbers, and printing a result as text or as JSON."""

import json
import math
from collections.abc import Mapping
from typing import Annotated, Any

import typer

from lumimage.errors import InputError

AsJson = Annotated[bool, typer.Option("--json", help="Print JSON instead of text.")]
_LARGEST = 1e12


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
