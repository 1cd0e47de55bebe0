"""Whether the voltages obey their law, and if not, what explains them best.

A cell that is not a plain resistor bends the law, and leaves the internal voltage right. A fault of the signal or of
the meter breaks the law, and makes it wrong. Each suspect is fitted in turn, and the simplest explanation wins.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from lumimage.physics.cell.least_squares import SIGNIFICANT, LinearFit, try_candidates
from lumimage.physics.cell.voltages import Drops

_ANY_TRANSPORT = 4 * SIGNIFICANT
"""Wide errors explain much, so they cost more than any one fault that explains the voltages exactly."""
LEAST_POINTS = 4
"""A straight line has two unknowns, and it takes two further points to test it."""


@dataclass(frozen=True)
class Explanation:
    suspect: str | None
    """None if the cell alone explains the voltages best."""
    pattern: np.ndarray
    """The row of the suspect that fits best, times its size: the error of each point's internal voltage in V."""
    size: float
    unexplained: float
    """The rms misfit in V that is left beyond twice the error of each point."""
    score: float
    """The chi², and a penalty for each further parameter."""


def explain(drops: Drops, bends: list[np.ndarray], suspects: Mapping[str, np.ndarray]) -> list[Explanation]:
    """Rank the explanations, the best first.

    Parameters
    ----------
    drops
        The measured drops, at ``LEAST_POINTS`` points or more.
    bends
        The terms by which the cell itself may bend the law.
    suspects
        For each fault, rows with a value at each of the drops' points. A row is one form that its error may take.
    """
    trials: list[tuple[str | None, np.ndarray, LinearFit, np.ndarray, float]] = []
    loose, further_bends = drops.loosened()
    all_bends = [*further_bends, *bends][: drops.points.size - LEAST_POINTS]
    cells = [(drops, [], 0.0), (drops, bends, SIGNIFICANT), (loose, all_bends, _ANY_TRANSPORT)]
    for law, own, penalty in cells if bends else cells[:1]:
        trials.append((None, np.zeros(law.points.size), law.fit(*own), law.sigma, penalty))
        for suspect, rows in suspects.items() if law.points.size > len(own) + 3 else ():
            row = rows[try_candidates([*law.line, *own], rows, law.values, law.sigma)[0].argmin()]
            # The best of many rows fits better by chance alone.
            further = SIGNIFICANT + 2 * np.log(len(rows))
            trials.append((suspect, row, law.fit(*own, row), law.sigma, penalty + further))
    # Where nothing reaches the assumed errors, the best fit's scatter takes their place.
    variance = max(1.0, min(fit.scatter for _, _, fit, _, _ in trials if fit.dof > 0) ** 2)
    found = []
    for name, row, fit, sigma, penalty in trials:
        size = float(fit.coefficients[-1]) if name else 0.0
        beyond = np.maximum(fit.residuals**2 - 4, 0) * sigma**2
        score = fit.chi_square / variance + penalty
        found.append(Explanation(name, size * row, size, float(np.sqrt(beyond.mean())), score))
    return sorted(found, key=lambda one: one.score)


def runs_of_points(count: int) -> np.ndarray:
    """Make a row of ones for each run of consecutive points, as after a change of filter or gain.

    A long series gets only the single points, and the runs that last to its end.
    """
    first, last = np.triu_indices(count)
    kept = (count <= 100) | (first == last) | (last == count - 1)
    index = np.arange(count)
    return ((index >= first[kept, np.newaxis]) & (index <= last[kept, np.newaxis])).astype(float)
