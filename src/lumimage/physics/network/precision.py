"""How well the frames fix the fitted network, and how well it describes them."""

from dataclasses import dataclass

import numpy as np

from lumimage.physics.network.fit import Fit
from lumimage.physics.network.model import Whole
from lumimage.physics.network.observations import Weights, excess
from lumimage.physics.network.search import Dips
from lumimage.physics.network.subspace import Subspace
from lumimage.physics.network.tangent import misfit

_DRAWS = 60
_ROUNDS = 4


@dataclass(frozen=True)
class Precision:
    covariance: np.ndarray
    """Of the single unknowns, from noise, with the fields free."""
    disagreement: np.ndarray
    """For each single unknown, the standard error that follows from how differently the points pull on it."""
    by_level: np.ndarray
    """(unknown, point): how far it moves if that frame's ``ln N`` is higher by 1."""
    j0_draws: np.ndarray
    """(draw, node): what the noise may do to ``ln J0``."""

    dips: np.ndarray
    """For each shunt, what ``Dips.measure`` gives."""

    def sigma(self, index: int) -> float:
        return float(np.sqrt(self.covariance[index, index]))


@dataclass(frozen=True)
class Misfit:
    """Voltages are in V."""

    nodes: np.ndarray
    """For each node, the root mean square over the points."""
    beyond_noise: float
    """The root mean square over the bare sheet, less the part that the noise explains."""
    pattern: float
    """For comparison: the same of the voltage pattern that the network has to explain."""
    levels: np.ndarray
    """By how much each frame as a whole lies above the model."""
    contrasts: np.ndarray
    """By what share each frame's pattern is stronger than the model's."""
    current: np.ndarray
    """Model less measurement at each point, in A."""


def precision_of(fit: Fit) -> Precision:
    """From the normal equations at the fitted state."""
    model, tangent = fit.model, fit.tangent()
    size, weights = len(model.unknowns()), tangent.weights
    asked = [Whole.SHEET, Whole.SLOPE, *range(model.first_shunt, size, 3)]
    space = Subspace(tangent)
    space.solve()
    for index in asked:
        space.free_up(index, _ROUNDS if index < len(Whole) else _ROUNDS - 1)
    covariance, (points, nodes) = space.covariance(), weights.weight.shape
    left, data = space.left()[: points * nodes].reshape(points, nodes), space.images[:, : weights.size]
    pulls = covariance @ np.einsum("dkn,kn->dk", data[:, : left.size].reshape(-1, points, nodes), left)
    pulls -= pulls.mean(axis=1, keepdims=True)
    levels = [weights.whiten(np.outer(one, np.ones(nodes)), np.zeros(points)) for one in np.eye(points)]
    dips = Dips(tangent)
    return Precision(
        covariance[:size, :size],
        np.linalg.norm(pulls[:size], axis=1),
        covariance[:size] @ np.column_stack([data @ level for level in levels]),
        space.inverses[0].noise(np.random.default_rng(0), _DRAWS).astype(np.float32),
        np.reshape(
            [dips.measure(tuple(place), conductance) for conductance, *place in model.shunts], (-1, 2)
        ),
    )


def misfit_of(fit: Fit) -> Misfit:
    observed, (left, frames) = fit.observed, fit.remainder()
    vt, weight = float(observed.drive.thermal_voltage.mean()), 1 / observed.variance
    total = np.where(np.isfinite(excess(observed, left)), weight.sum(axis=0), np.nan)
    noise = 1.0 if observed.noise_known else 0.0
    freedom = (weight > 0).sum(axis=0) - 1
    squares = (weight * left**2).sum(axis=0)
    # The pattern is what is left of the frames without a network: less each node's and each frame's own level.
    pattern = Weights(observed, 0 * left).remainder(observed.log_signal - _frame_means(fit))[0]
    bare = ~fit.model.layout.metal[fit.model.layout.cell]
    return Misfit(
        vt * np.sqrt(squares / total),
        vt * float(np.sqrt(max(np.nanmean(((squares - noise * freedom) / total)[bare]), 0))),
        vt * float(np.sqrt(np.nanmean(((weight * pattern**2).sum(axis=0) / total)[bare]))),
        -vt * frames[0] * observed.level_sigma,
        -frames[1] * observed.contrast_sigma,
        misfit(fit.model, observed, fit.state)[1],
    )


def _frame_means(fit: Fit) -> np.ndarray:
    known = np.isfinite(fit.observed.variance)
    return (fit.observed.log_signal.sum(axis=1) / np.maximum(known.sum(axis=1), 1))[:, None]
