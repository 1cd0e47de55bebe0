"""The ideality of a cell's diodes, from how their luminescence follows the recombination current.

Each pixel recombines ``k N^(1/n)``, and the sum over the pixels, with a shunt, is what the terminals lack:

    JL - J = sum(k N^(1/n)) + G Vext

Neither the temperature nor a voltage offset enters. The pixels' ``k`` differ, and one mean signal in their place
would read an ideality of 1 as 1.1 or more in a multicrystalline wafer.
"""

from dataclasses import dataclass

import numpy as np

from lumimage.physics.device.collection import best_ideality
from lumimage.physics.device.local_diode import recombination_factor

_LEAST_SPAN = 1.4
"""The least ratio of recombination currents that fixes an exponent."""
_CURRENT_ERROR = 0.003
"""The least relative error of a recombination current, which is a difference of two readings."""


@dataclass(frozen=True)
class IdealityFit:
    ideality: float
    sigma: float
    """This standard error comes from the scatter about the fit."""
    influence: np.ndarray
    """The ideality changes by this much per relative change of each point's ``N^(1/n) / (JL - J)``."""


def fit_ideality(
    net: np.ndarray, sc_ratio: np.ndarray, j_rec: np.ndarray, vext: np.ndarray, shares: np.ndarray
) -> IdealityFit | None:
    """Least squares of the equation at the top of this module; None if the points do not fix the ideality.

    Parameters
    ----------
    net
        (point, pixel): the signal less the short-circuit image, all positive.
    sc_ratio
        At each point, the mean short-circuit signal over the mean net signal.
    j_rec
        ``JL - J`` at each point, in any unit.
    vext
        Terminal voltage at each point, in V. The shunt is fitted only with four points or more.
    shares
        Each pixel's recombination at the first point, in any unit.

    Examples
    --------
    >>> current = np.array([5.0, 12.0, 30.0, 60.0])
    >>> net = np.outer(current**1.4, [1.0, 3.0])
    >>> round(fit_ideality(net, np.zeros(4), current, np.full(4, 0.6), np.ones(2)).ideality, 3)
    1.4
    """
    from scipy.optimize import nnls

    if j_rec.size < 2 or j_rec.max() < _LEAST_SPAN * j_rec.min():
        return None
    # The error of JL - J is taken to grow with it, from a floor that the larger currents set.
    weight, logs = 1 / (j_rec + 0.2 * j_rec.max()), np.log(net / net[0])
    shunt = [vext] if j_rec.size >= 4 else []

    def diodes(ideality: float) -> np.ndarray:
        return np.exp(logs / ideality) @ shares / shares.sum() * recombination_factor(sc_ratio, ideality)

    def linear_part(ideality: float) -> tuple[np.ndarray, float]:
        return nnls(np.column_stack([diodes(ideality), *shunt]) * weight[:, None], j_rec * weight)

    if np.isnan(ideality := best_ideality(lambda n: linear_part(n)[1])):
        return None
    coefficients, residual_norm = linear_part(ideality)
    if not coefficients[0] > 0:
        return None
    fitted = coefficients[0] * diodes(ideality)
    slope = (coefficients[0] * diodes(ideality + 1e-5) - fitted) / 1e-5
    columns = [slope, fitted, *(shunt if coefficients[-1] > 0 else [])]
    sensitivity = np.linalg.pinv(np.column_stack(columns) * weight[:, None])[0]
    scatter = residual_norm / np.sqrt(max(j_rec.size - len(columns), 1))
    sigma = max(scatter, _CURRENT_ERROR) * float(np.linalg.norm(sensitivity))
    return IdealityFit(ideality, sigma, -sensitivity * weight * fitted)
