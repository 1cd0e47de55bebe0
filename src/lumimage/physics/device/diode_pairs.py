"""The local series resistance from two images, with each pixel as an independent diode.

``N`` is the signal less the short-circuit image. Resistances come back in Ω cm².
"""

import numpy as np
from numpy.typing import ArrayLike


def rs_from_two_images(
    ratio: ArrayLike,
    mean_ratio: ArrayLike,
    voc: float,
    vext: float,
    j_light: float,
    current: float,
    thermal_voltage: float,
    ideality: float = 1.0,
    illumination: np.ndarray | float = 1.0,
) -> tuple[np.ndarray, np.ndarray]:
    """Rs from N under load over N at a dim open circuit, and its derivative by ``ln ratio``.

    ``Rs = (Vj - Vext) / (JL - Jrec)``, with ``Vj = Voc + Vt ln ratio``. One J0 serves the cell: the one that gives
    the terminal current.

    Parameters
    ----------
    ratio, mean_ratio
        The pixel's ratio of net signals, and the mean of ``ratio^(1/n)`` over the cell.
    voc, vext
        Terminal voltage at open circuit and under load, in V.
    j_light, current
        Photocurrent and terminal current under load, in mA/cm².
    thermal_voltage, ideality
        ``kT/q`` in V, and ``n``.
    illumination
        The pixel's light over the cell's mean.

    Examples
    --------
    >>> round(float(rs_from_two_images(1.0, 1.0, 0.61, 0.58, 38.0, 30.0, 0.0257)[0]), 3)
    1.0
    """
    ratio = np.asarray(ratio)
    j_rec = 1e-3 * (j_light - current) * ratio ** (1 / ideality) / np.asarray(mean_ratio)
    local = 1e-3 * j_light * illumination - j_rec
    rs = (thermal_voltage * np.log(ratio) + (voc - vext)) / local
    return rs, (thermal_voltage + rs * j_rec / ideality) / local


def rs_from_equal_signal(vext: ArrayLike, other_vext: ArrayLike, light_step: ArrayLike) -> np.ndarray:
    """The resistance is ``(V_B - V_A) / (JL_A - JL_B)`` for two points A and B that have the same N.

    Equal N means equal junction voltage and equal recombination, so the two differ only in the photocurrent's drop.

    Parameters
    ----------
    vext, other_vext
        Terminal voltages of A and B, in V.
    light_step
        ``JL_A - JL_B`` in mA/cm².

    Examples
    --------
    >>> round(float(rs_from_equal_signal(0.62, 0.65, 30.0)), 3)
    1.0
    """
    return 1e3 * (np.asarray(other_vext) - np.asarray(vext)) / np.asarray(light_step)
