"""Figures for papers, with their numbers and a draft caption."""

import io
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from lumimage.comparison.sources import Source, as_results, distinct_names
from lumimage.errors import InputError
from lumimage.figures.caption import caption, cautions, curve_numbers, map_numbers
from lumimage.figures.drawing import drawn, letter, style
from lumimage.figures.layout import layout
from lumimage.figures.panels import MapPanel, Panel, gathered, offered_curves, offered_maps
from lumimage.figures.spec import FigureSpec
from lumimage.io.tables.csv_writer import write_csv

__all__ = ["Drawing", "FigureSpec", "figure", "offered_curves", "offered_maps"]
_WITHOUT_DATE: dict[str, dict[str, Any]] = {
    ".pdf": {"CreationDate": None},
    ".svg": {"Date": None},
    ".png": {},
}
_MOST_PIXELS = 250e6


def checked_file(out: str | PathLike[str]) -> Path:
    path = Path(out)
    if path.suffix.lower() not in _WITHOUT_DATE or path.is_dir():
        raise InputError(f"{path} is no file for a figure. Give a name that ends in .pdf, .svg or .png.")
    return path


@dataclass(frozen=True, eq=False)
class Drawing:
    """What ``lumimage.figure`` returns."""

    figure: Figure
    """Matplotlib's figure, which may be changed before it is saved."""
    spec: FigureSpec
    caption: str
    """A draft, followed by what is known to be wrong with the maps."""
    panels: Sequence[Panel] = field(repr=False)

    @property
    def cautions(self) -> list[str]:
        """What is known to be wrong with the maps."""
        return cautions(self.panels)

    def _bytes(self, suffix: str, dpi: int) -> bytes:
        if suffix == ".png" and self.figure.get_size_inches().prod() * dpi**2 > _MOST_PIXELS:
            raise InputError(f"At {dpi} dpi this figure is too large for a PNG. Lower --dpi, or write a PDF.")
        data = io.BytesIO()
        with style(self.spec):
            self.figure.savefig(data, format=suffix[1:], dpi=dpi, metadata=_WITHOUT_DATE[suffix])
        return data.getvalue()

    def png(self, dpi: int = 150) -> bytes:
        """Render a preview as the bytes of a PNG file."""
        return self._bytes(".png", dpi)

    def _repr_png_(self) -> bytes:
        return self.png()

    def _write_pixels(self, path: Path) -> None:
        import tifffile

        with tifffile.TiffWriter(path) as file:
            for number, panel in enumerate(self.panels):
                if isinstance(panel, MapPanel):
                    name = {"panel": letter(number), "map": panel.name, "unit": panel.scale.unit}
                    file.write(panel.image, metadata=name, photometric="minisblack", compression="zlib")

    def save(self, out: str | PathLike[str]) -> list[Path]:
        """Write the figure as PDF, SVG or PNG, by the ending of ``out``, and return all files that were written.

        Beside ``figure.pdf`` go ``figure_caption.txt``; ``figure_numbers.csv`` and ``figure_maps.tif``, with a row
        and a page for each map panel; and ``figure_curves.csv``.
        """
        path = checked_file(out)
        picture = self._bytes(path.suffix.lower(), self.spec.dpi)
        text, numbers, pixels, curves = (
            path.with_name(f"{path.stem}_{end}")
            for end in ("caption.txt", "numbers.csv", "maps.tif", "curves.csv")
        )
        tables = {numbers: map_numbers(self.panels), curves: curve_numbers(self.panels)}
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(picture)
            text.write_text(self.caption, encoding="utf-8")
            for file in (numbers, pixels, curves):
                # Numbers of an earlier figure of that name must not stay beside this one.
                file.unlink(missing_ok=True)
                if tables.get(file):
                    write_csv(file, tables[file])
            if tables[numbers]:
                self._write_pixels(pixels)
        except OSError as error:
            raise InputError(
                f"{error.filename or path} cannot be written ({error.strerror}). Close the program that has it open, "
                "or give another place."
            ) from None
        return [file for file in (path, text, numbers, pixels, curves) if file.exists()]


def figure(
    results: Source | Iterable[Source],
    maps: FigureSpec | Iterable[str] = (),
    out: str | PathLike[str] | None = None,
    **options: Any,
) -> Drawing:
    """Draw maps and curves of one or more samples as a figure for a paper.

    Each map gets a panel for each sample, and these share one colour scale.

    Parameters
    ----------
    results
        Results, a comparison or the folder of either; or a list of these.
    maps
        The names of the maps, or a whole ``FigureSpec``.
    out
        If given, the figure is saved there; see ``Drawing.save``.
    **options
        Fields of ``FigureSpec``, such as ``width_mm=170``, ``points=["mpp"]`` or ``limits={"vint": (0.6, 0.7)}``.

    Returns
    -------
    Drawing
        With the Matplotlib ``figure``, the ``caption``, and ``save``.

    Examples
    --------
    >>> drawing = figure("test_images/cigs_cell", ["vint"], points=["sc"])
    >>> drawing.caption[:41]
    'Internal voltage of cigs_cell at 0 V, 31.'
    """
    spec = replace(maps, **options) if isinstance(maps, FigureSpec) else FigureSpec(maps, **options)  # type: ignore[arg-type]
    if out is not None:
        checked_file(out)
    several = isinstance(results, Iterable) and not isinstance(results, str)
    samples = [as_results(one) for one in (results if several else [results])]  # type: ignore[union-attr, arg-type]
    if not samples or len(spec.labels) not in (0, len(samples)):
        raise InputError(
            f"There are {len(samples)} results and {len(spec.labels)} labels. Give at least one results folder, and "
            "a label for each or for none."
        )
    labels = spec.labels or distinct_names(samples)
    panels = gathered(samples, labels, spec)
    drawing = Drawing(drawn(layout(panels, spec), spec), spec, caption(panels, labels), panels)
    if out is not None:
        drawing.save(out)
    return drawing
