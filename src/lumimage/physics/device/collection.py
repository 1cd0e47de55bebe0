"""Total photocurrent collection: the share of all the photocurrent that reaches the terminals."""

import numpy as np
from numpy.typing import ArrayLike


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
