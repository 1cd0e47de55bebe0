"""Whether the voltages obey their law, and if not, what explains them best.

A cell that is not a plain resistor bends the law, and leaves the internal voltage right. A fault of the signal or of
the meter breaks the law, and makes it wrong. Each suspect is fitted in turn, and the simplest explanation wins.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from lumimage.physics.cell.least_squares import SIGNIFICANT, LinearFit, try_candidates
from lumimage.physics.cell.voltages import Drops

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
    trials: list[tuple[str | None, np.ndarray, LinearFit, float]] = []
    for own in ([], bends) if bends else ([],):
        trials.append((None, np.zeros(drops.points.size), drops.fit(*own), SIGNIFICANT * bool(own)))
        for suspect, rows in suspects.items():
            if drops.points.size > len(own) + 3:
                chi_square, _ = try_candidates([*drops.line, *own], rows, drops.values, drops.sigma)
                row = rows[chi_square.argmin()]
                # The best of many rows fits better by chance alone.
                penalty = SIGNIFICANT * (1 + bool(own)) + 2 * np.log(len(rows))
                trials.append((suspect, row, drops.fit(*own, row), penalty))
    # Where nothing reaches the assumed errors, the best fit's scatter takes their place.
    variance = max(1.0, min(fit.scatter for _, _, fit, _ in trials if fit.dof > 0) ** 2)
    found = []
    for name, row, fit, penalty in trials:
        size = float(fit.coefficients[-1]) if name else 0.0
        beyond = np.maximum(fit.residuals**2 - 4, 0) * drops.sigma**2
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
