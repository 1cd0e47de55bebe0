"""Local series resistance and saturation current, with each pixel as an independent diode.

With the net signal ``N = C exp(Vj/Vt)``, and ``Vj = Vext + Rs (JL - Jrec)``:

    Vt ln N - Vext = Vt ln C + Rs JL - Rs J0 (S/C)^(1/n) [- Rs J02 (S/C)^(1/2)]

Recombination follows the whole signal ``S``, with its short-circuit luminescence (Rau, Huhn and Pieters 2020).
Currents given here are in mA/cm²; saturation currents come back in A/cm², resistances in Ω cm².
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from lumimage.physics import regression
from lumimage.physics.blocks import zero_unless

LARGEST_RELATIVE_ERROR = 0.5  # A value that is less than 2 sigma from zero is not given.
_LEAST_INDEPENDENCE = {np.dtype(np.float32): 1e-4, np.dtype(np.float64): 1e-6}
"""Terms that are more nearly collinear than this lose their digits to rounding."""


@dataclass(frozen=True)
class Bias:
    """One operating point."""

    vext: float
    j_light: float
    drop: float = 0.0
    """A rough ``Rs Jrec / n`` in V. Noise in N moves both sides of the equation, by ``(Vt + drop) dN/N``."""
    t_ratio: float = 1.0
    """The frame's temperature over that of the fit. ``vext`` must be referred to the latter."""


@dataclass(frozen=True)
class DiodeFit:
    """The per-pixel fit, as steps that take one image at a time."""

    thermal_voltage: float
    ideality: float = 1.0
    second_diode: bool = False
    dark: bool = False
    """Without light the fit has no ``Rs JL`` term."""
    noise_known: bool = True
    typical_rs: float = 0.0
    """The resistance behind each ``Bias.drop``."""

    @property
    def terms(self) -> int:
        return 2 + self.second_diode - self.dark

    @property
    def names(self) -> tuple[str, ...]:
        """Name the maps that ``finish`` returns.

        ``misfit`` is the squared residual less what noise explains, in V². ``product_sigma`` is the relative noise of
        ``Rs J0``, whose factors have correlated errors.
        """
        second = ("j02", "j02_sigma") if self.second_diode else ()
        first = "rs_local", "rs_local_sigma", "j0", "j0_sigma"
        return *first, *second, "diode_residual", "misfit", "product_sigma"

    def start(self, pixels: int) -> np.ndarray:
        # N and its square root are too nearly proportional for float32.
        return regression.empty_state(self.terms, pixels, np.float64 if self.second_diode else np.float32)

    def add(
        self,
        bias: Bias,
        state: np.ndarray,
        net: np.ndarray,
        variance: np.ndarray,
        signal: np.ndarray | None = None,
    ) -> None:
        """Add one image in place, leaving out pixels that are NaN or not positive. ``signal`` defaults to ``net``."""
        net, signal = (
            one.astype(state.dtype, copy=False) for one in (net, net if signal is None else signal)
        )
        weight = net / variance
        weight *= net
        weight *= (self.thermal_voltage + bias.drop) ** -2
        usable = (net > 0) & (signal > 0) & (weight > 0) & (weight < np.inf)
        if not usable.all():
            net, signal, weight = (zero_unless(usable, one) for one in (net, signal, weight))
            net += ~usable
        response = np.log(net)
        response *= self.thermal_voltage
        response -= bias.vext
        terms: list[np.ndarray | float] = [] if self.dark else [1e-3 * bias.j_light / bias.t_ratio]
        j_rec = signal if self.ideality == 1 else signal ** (1 / self.ideality)
        terms.append(j_rec if bias.t_ratio == 1 else j_rec / bias.t_ratio)
        if self.second_diode:
            terms.append(np.sqrt(signal) / bias.t_ratio)
        regression.add_observation(state, weight, [*terms, response])

    def finish(self, state: np.ndarray) -> list[np.ndarray]:
        """The maps in ``names``, NaN where the data does not determine them.

        In the dark they are ``Rs J0 C^(1/n)`` and ``C^(-1/n)``, which still need a common scale.
        """
        fit = regression.solve(state, self.terms)
        rs, rs_variance, currents = self._dark(fit) if self.dark else self._lit(fit)
        expected = self._noise_ratio(fit)
        scale = fit.error_scale(self.noise_known, expected)
        rs_error = np.sqrt(rs_variance * scale)
        valid = (fit.dof >= 0) & (fit.independence > _LEAST_INDEPENDENCE[state.dtype])
        valid &= (rs > 0) & (rs < np.inf) & ~(rs_error > LARGEST_RELATIVE_ERROR)
        blank = np.where(valid, np.float32(1), np.float32(np.nan))
        rs = rs * blank
        maps = [rs, rs * rs_error]
        for number, (current, variance) in enumerate(currents):
            error = np.sqrt(variance * scale) * blank
            known = valid & (current > 0) & (current < np.inf) & ~(error > LARGEST_RELATIVE_ERROR)
            # A second diode may well be absent: its noise about zero is kept, so that means stay unbiased.
            current = current * blank if number else np.where(known, current, np.nan)
            maps += [current, abs(current) * error]
        per_weight = np.where(fit.dof > 0, blank / fit.weight, np.nan)
        return [
            *maps,
            np.sqrt(fit.chi_square * per_weight),
            (fit.chi_square - expected * fit.dof) * per_weight,
            np.sqrt(self._log_variance(fit, self.ideality, {int(not self.dark): 1}) * scale) * blank,
        ]

    def _lit(self, fit: regression.Regression) -> tuple[np.ndarray, np.ndarray, list[tuple]]:
        """Return Rs and each saturation current, each with its relative variance."""
        rs, intercept, currents = fit.slopes[0], fit.intercept, []
        for term, ideality in zip(range(1, self.terms), (self.ideality, 2.0), strict=False):
            per_volt = 1 / (ideality * self.thermal_voltage)
            variance = self._log_variance(fit, ideality, {0: -1, term: 1})
            currents.append((-fit.slopes[term] / rs * np.exp(per_volt * intercept), variance))
        return rs, fit.variance([1 / rs, *[0.0] * (self.terms - 1)]), currents

    def _dark(self, fit: regression.Regression) -> tuple[np.ndarray, np.ndarray, list[tuple]]:
        optical = np.exp(fit.intercept / (self.ideality * self.thermal_voltage))
        rs_variance = self._log_variance(fit, self.ideality / 2, {0: 1})
        return (
            -fit.slopes[0] * optical**2,
            rs_variance,
            [(1 / optical, self._log_variance(fit, self.ideality, {}))],
        )

    def _log_variance(
        self, fit: regression.Regression, ideality: float, powers: dict[int, int]
    ) -> np.ndarray:
        """Return the relative variance of ``exp(intercept / (n Vt))`` times those powers of the slopes."""
        per_volt = 1 / (ideality * self.thermal_voltage)
        gradient = [-per_volt * mean for mean in fit.means[:-1]]
        for term, power in powers.items():
            gradient[term] += power / fit.slopes[term]
        return fit.variance(gradient) + per_volt**2 / fit.weight

    def _noise_ratio(self, fit: regression.Regression) -> np.ndarray:
        """Return the true variance over the one in the weights, which assume the typical resistance."""
        first = 0 if self.dark else 1
        drops = [-slope * mean for slope, mean in zip(fit.slopes[first:], fit.means[first:], strict=False)]
        drop = np.maximum(sum(d / n for d, n in zip(drops, (self.ideality, 2.0), strict=False)), 0)
        # In the dark a pixel's own resistance is not known yet, so the typical one stands for it.
        assumed = drop * (bool(self.typical_rs) if self.dark else self.typical_rs / fit.slopes[0])
        return ((self.thermal_voltage + drop) / (self.thermal_voltage + assumed)) ** 2


def fit_local_diode(
    net: np.ndarray,
    variance: np.ndarray,
    vext: ArrayLike,
    j_light: ArrayLike,
    thermal_voltage: float,
    current: ArrayLike | None = None,
    ideality: float = 1.0,
    second_diode: bool = False,
) -> dict[str, np.ndarray]:
    """Fit a diode behind a resistor to each pixel, by the equation at the top of this module.

    Parameters
    ----------
    net, variance
        (point, y, x): the signal less the short-circuit image, in counts per second, and its variance.
        A pixel's weight is ``net²/variance``.
    vext
        Terminal voltage of each point, in V.
    j_light
        Photocurrent of each point, in mA/cm².
    thermal_voltage
        ``kT/q`` in V.
    current
        Terminal current in mA/cm², extracted positive. If given, it lowers the weight of points at which the
        resistance amplifies the noise.
    ideality
        Of the diode that ``j0`` belongs to.
    second_diode
        Whether to fit a diode of ideality 2 as well, as ``j02``.

    Returns
    -------
    dict
        (y, x) maps: ``rs_local`` in Ω cm², ``j0`` in A/cm², their ``_sigma``, and ``diode_residual`` in V.

    Examples
    --------
    >>> junction, light = np.array([0.60, 0.63, 0.65, 0.66]), np.array([38.0, 38.0, 0.0, 0.0])
    >>> vext = junction - 0.8 * (1e-3 * light - 2e-13 * np.exp(junction / 0.0257))
    >>> net = 1e-6 * np.exp(junction / 0.0257).reshape(4, 1, 1)
    >>> round(float(fit_local_diode(net, net, vext, light, 0.0257)["rs_local"][0, 0]), 3)
    0.8
    """
    biases, typical_rs = biases_from_terminals(vext, j_light, current, ideality)
    if not len(net) == len(variance) == len(biases):
        raise ValueError(f"Expected {len(biases)} images and variances; got {len(net)} and {len(variance)}.")
    fit = DiodeFit(float(thermal_voltage), float(ideality), second_diode, typical_rs=typical_rs)
    nets, variances = net.reshape(len(net), -1), variance.reshape(len(net), -1)
    maps = np.empty((len(fit.names), nets.shape[1]), np.float32)
    with np.errstate(all="ignore"):
        for block in regression.pixel_blocks(nets.shape[1]):
            state = fit.start(block.stop - block.start)
            for bias, image, noise in zip(biases, nets, variances, strict=True):
                fit.add(bias, state, image[block], noise[block])
            for row, values in zip(maps, fit.finish(state), strict=True):
                row[block] = values
    return dict(zip(fit.names[:-2], maps[:-2].reshape(-1, *net.shape[1:]), strict=True))


def biases_from_terminals(
    vext: ArrayLike, j_light: ArrayLike, current: ArrayLike | None, ideality: float = 1.0
) -> tuple[Sequence[Bias], float]:
    """The operating points, and the resistance of a one-diode fit to them (0 if they allow none)."""
    vext, j_light = np.asarray(vext, float), np.asarray(j_light, float)
    current = j_light if current is None else np.asarray(current, float)
    j_rec = np.nan_to_num(np.maximum(j_light - current, 0))
    # A smaller recombination current is lost in the errors of the two currents that give it.
    clear, rs = j_rec > 0.03 * j_rec.max(), 0.0
    if clear.sum() >= 3:
        terms = np.column_stack([np.ones(clear.sum()), np.log(j_rec[clear]), -1e-3 * current[clear]])
        rs = max(float(np.linalg.lstsq(terms, vext[clear], rcond=1e-5)[0][2]), 0.0)
    drops = 1e-3 * rs * j_rec / ideality
    return [Bias(*map(float, row)) for row in zip(vext, j_light, drops, strict=True)], rs
