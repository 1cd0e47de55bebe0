"""What every section of the settings has in common."""

from typing import Any

from pydantic import BaseModel, ConfigDict, Field


class Section(BaseModel):
    """One table of ``lumimage.toml``. Each field's description is shown by ``init`` and in napari."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


def file_field(default: Any, description: str, keywords: tuple[str, ...] = (), folder: bool = False) -> Any:
    """Declare a setting whose text, unless it is one of ``keywords``, names a file, or else a ``folder``.

    The loader makes such names absolute and checks that the file exists.
    """
    return Field(
        default, description=description, json_schema_extra={"file": list(keywords), "folder": folder}
    )
