"""Total photocurrent collection: the share of all the photocurrent that reaches the terminals."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

_IDEALITY_RANGE = (0.5, 4.0)


def best_ideality(misfit: Callable[[float], float]) -> float:
    """Find the ideality with the least misfit. It is NaN if that lies at an end of the range of real diodes."""
    from scipy.optimize import minimize_scalar

    best = float(minimize_scalar(misfit, bounds=_IDEALITY_RANGE, method="bounded").x)
    return best if _IDEALITY_RANGE[0] + 0.01 < best < _IDEALITY_RANGE[1] - 0.01 else np.nan


def light_weights(suns: ArrayLike) -> np.ndarray:
    """Weights of rising light levels that give a quantity's mean from the dark to the last level.

    The trapezoid rule; without a dark level, the line through the dimmest two is carried down to it.

    Parameters
    ----------
    suns
        Two or more rising light levels.

    Examples
    --------
    >>> light_weights([0, 0.5, 1])
    array([0.25, 0.5 , 0.25])
    """
    suns = np.asarray(suns, float)
    steps = np.diff(suns)
    weights = (np.append(steps, 0) + np.append(0, steps)) / 2
    beyond = suns[0] ** 2 / (2 * steps[0])
    weights[:2] += suns[0] + beyond, -beyond
    return weights / suns[-1]


def collection_from_ratio(signal: ArrayLike, open_circuit: ArrayLike, ideality: ArrayLike) -> np.ndarray:
    """The collected share is ``J/JL = 1 - (S/S_oc)^(1/n)`` (Rau, Huhn and Pieters 2020), below 0 beyond Voc.

    Parameters
    ----------
    signal, open_circuit
        The luminescence at some voltage, and at open circuit under the same light, in one unit.
    ideality
        ``n``.

    Examples
    --------
    >>> round(float(collection_from_ratio(0.017, 1.0, 1.3)), 3)
    0.956
    """
    with np.errstate(all="ignore"):
        return 1 - (np.asarray(signal) / np.asarray(open_circuit)) ** (1 / np.asarray(ideality))


def ideality_from_sweep(signal: ArrayLike, current: ArrayLike) -> float:
    """The n for which ``S^(1/n)`` is linear in the current, as ``J = JL - k S^(1/n)`` has it; or NaN.

    Parameters
    ----------
    signal, current
        Luminescence and terminal current, in any units, at three or more points of one light level.

    Examples
    --------
    >>> current = np.array([30.0, 20.0, 0.0, -20.0])
    >>> round(ideality_from_sweep((32 - current) ** 1.5, current), 3)
    1.5
    """
    signal, current = np.asarray(signal, float), np.asarray(current, float)
    known = np.isfinite(signal + current)
    if np.unique(current[known]).size < 3 or signal[known].max() <= 0:
        return np.nan
    scaled, logged = np.maximum(signal[known], 0) / signal[known].max(), current[known]

    def misfit(ideality: float) -> float:
        terms = np.vander(scaled ** (1 / ideality), 2)
        return float(np.sum((terms @ np.linalg.lstsq(terms, logged)[0] - logged) ** 2))

    return best_ideality(misfit)
