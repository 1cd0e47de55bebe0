"""What the whole sample and each cell of a module have lost. A part that has gone dark counts in every sum."""

import numpy as np
from scipy import ndimage

from lumimage.calibration.sample.cells import Cells
from lumimage.comparison.laying import Laid
from lumimage.model.findings import Chart, Findings, KeyFigure, Series, Table
from lumimage.physics.blocks import row_blocks
from lumimage.physics.uncertainty import Estimate

LOSSES = ("before", "after", "lost_share", "compared_share", "too_dark")
_LOST = 0.5  # A pixel is lost if its signal has fallen to less than this share.
_DETECTION_SIGMAS = 3  # A pixel with less signal than so many times its noise has no value.
_MEDIAN_PIXELS = 200_000


def cell_losses(
    cells: Cells | None,
    lights: list[np.ndarray],
    clipped: list[np.ndarray],
    units: list[float],
    kt: float,
    noise: float,
) -> np.ndarray:
    """Return a row of ``LOSSES`` for the whole sample, and then one for each cell.

    A light of 1 stands for the voltage in ``units``. Each cell's voltage is that of its mean light.
    """
    before, after = lights
    compared = np.isfinite(before + after)
    labels = np.zeros(before.shape, np.int8) if cells is None else cells.labels
    step = 1 + before.size // _MEDIAN_PIXELS
    ratios = (after[::step] / before[::step])[(before[::step] > 0) & (after[::step] > 0)]
    # A clipped pixel was at least as bright as any other, so it can be told whether it was lost.
    at_least = np.where(clipped[0], np.max(before, where=compared, initial=0), before)
    lost = after < np.float32(_LOST * (np.median(ratios) if ratios.size else 1)) * at_least
    judged = compared | ((clipped[0] | clipped[1]) & (labels > 0))

    def totals(where: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        sums = np.zeros(1 + (cells.count if cells else 0))
        for rows in row_blocks(where.shape):
            weights = None if values is None else values[rows][where[rows]]
            sums += np.bincount(labels[rows][where[rows]], weights, sums.size)
        return np.array([sums.sum(), *sums[1:]])

    pixels, area = totals(compared), totals(judged)
    first, second = (totals(compared, one) / pixels for one in lights)
    # Where the noise hides most of a cell, all that is known is how much light it could hide.
    hidden = _DETECTION_SIGMAS * noise * totals(compared & (after <= 0)) / pixels
    means = first, np.fmax(second, hidden)
    volts = [
        unit + kt * np.log(np.where(mean > 0, mean, np.nan)) for unit, mean in zip(units, means, strict=True)
    ]
    return np.column_stack([*volts, totals(lost) / area, pixels / area, hidden > second])


def _places(laid: Laid, cells: Cells) -> dict[str, np.ndarray]:
    """Give each cell's row and column from 1, and its middle and its box in the first picture's pixels."""
    index, (rows, columns) = np.arange(cells.count), laid.overlay.box
    boxes = [
        (box[0].start, box[0].stop, box[1].start, box[1].stop) if box else (0, 0, 0, 0)
        for box in ndimage.find_objects(cells.labels, cells.count)
    ]
    top, bottom, left, right = np.add(boxes, np.repeat([rows.start, columns.start], 2)).T
    grid = {"row": index // cells.columns + 1, "column": index % cells.columns + 1}
    middles = {"y": (top + bottom) // 2, "x": (left + right) // 2}
    return {**grid, **middles, "top": top, "bottom": bottom, "left": left, "right": right}


def _describe_cells(laid: Laid, cells: Cells, losses: np.ndarray, absolute: bool, findings: Findings) -> None:
    before, after, lost, compared, too_dark = np.moveaxis(losses, -1, 0)
    change = after - before
    points = np.flatnonzero(np.isfinite(change).any(axis=1))
    if not points.size:
        return
    point, cell = points.repeat(cells.count), np.tile(np.arange(cells.count), points.size)
    places = {name: values[cell] for name, values in _places(laid, cells).items()}
    columns = {"cell": cell + 1, "point": point, "row": places.pop("row"), "column": places.pop("column")}
    measured = {"vint_change_V": change, "lost_share": lost, "compared_share": compared}
    if absolute:
        measured |= {"vint_V_before": before, "vint_V_after": after, "vint_V_change": change}
    columns |= {name: values[point, cell] for name, values in measured.items()}
    findings.tables["cells"] = Table("Each cell before and after", columns | places)
    if (dark := np.flatnonzero((too_dark == 1).any(axis=0))).size:
        findings.assume(
            f"Cell(s) {', '.join(map(str, dark + 1))} have sunk below the noise, so they lost at least what is given."
        )
    shown, worst = (int(one) for one in np.unravel_index(np.nanargmin(change), change.shape))
    findings.results["worst_cell"] = KeyFigure(
        worst + 1, f"Cell that lost most voltage, at point {shown}", headline=True
    )
    each = Series(f"point {shown}", np.arange(1, change.shape[1] + 1), 1e3 * change[shown], "points")
    axes = "Cell, row by row from the top left", "Change of Vint (mV)"
    findings.charts.append(Chart(f"Change of each cell at point {shown}", *axes, [each]))


def describe_losses(
    laid: Laid, losses: np.ndarray, absolute: bool, unsteady_V: float, findings: Findings
) -> None:
    """Record the (point, 1 + cell, ``LOSSES``) array. ``absolute`` says whether its voltages have their offsets."""
    change = losses[:, 0, 1] - losses[:, 0, 0]
    findings.add_curve("vint_change_V", change)
    if np.isfinite(change).any():
        point = laid.point if np.isfinite(change[laid.point]) else int(np.isfinite(change).argmax())
        estimate = Estimate.of(change[point])
        if unsteady_V:
            estimate = estimate.with_shift("repeatability", unsteady_V)
        label = f"Change of Vint, from the mean signal at point {point}"
        findings.results["vint_change_V"] = KeyFigure.of(estimate, label, "V", True)
        findings.results["lost_share"] = KeyFigure(
            float(losses[point, 0, 2]), "Area whose signal fell by over half, against the median", "fraction"
        )
    if laid.cells:
        _describe_cells(laid, laid.cells, losses[:, 1:], absolute, findings)
