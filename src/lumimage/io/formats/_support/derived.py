"""A source whose values are worked out from those of another."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from lumimage.model.source import Source


@dataclass(frozen=True, eq=False, kw_only=True)
class DerivedSource(Source):
    codes: Source
    """The numbers as the file stores them."""

    @property
    def files(self) -> tuple[Path, ...]:
        return self.codes.files


def described(codes: Source, **changes: Any) -> dict[str, Any]:
    """The fields of a ``DerivedSource`` that is like ``codes`` but for these changes."""
    return {field.name: getattr(codes, field.name) for field in fields(Source)} | changes | {"codes": codes}
