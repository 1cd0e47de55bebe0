"""How well the frames fix the fitted network, and how well it describes them."""

from dataclasses import dataclass

import numpy as np

from lumimage.physics.network.fit import NetworkFit
from lumimage.physics.network.gauss_newton import Subspace
from lumimage.physics.network.jacobian import misfit
from lumimage.physics.network.observations import Weights, reduced_chi_square
from lumimage.physics.network.parameters import Global
from lumimage.physics.network.selection import Dips

_DRAWS = 60  # This many Monte Carlo draws fix a standard deviation to 9 %.
_ROUNDS = 4  # Each round adds one field direction to a parameter's variance.


@dataclass(frozen=True)
class FitErrors:
    covariance: np.ndarray
    """The scalar parameters' covariance from noise. The sheet's, 1/n's and the shunts' allow for the fields."""
    sandwich_sigma: np.ndarray
    """Each parameter's sandwich standard error, which shows how much the operating points disagree about it."""
    level_sensitivity: np.ndarray
    """The (parameter, point) derivative of each fitted parameter by a shift of ``ln N`` in a whole frame."""
    j0_draws: np.ndarray
    """Random (draw, node) errors that the noise may cause in ``ln J0``."""

    dips: np.ndarray
    """The conductance that each shunt's dip stands for, and its error. See ``Dips.measure``."""

    def sigma(self, index: int) -> float:
        return float(np.sqrt(self.covariance[index, index]))


@dataclass(frozen=True)
class ResidualSummary:
    """A summary of the fit's residuals, with those of the pictures converted to V."""

    nodes: np.ndarray
    """Each node's weighted root mean square over the points."""
    beyond_noise: float
    """The root mean square over the bare sheet, less the part that the noise explains."""
    pattern: float
    """The root mean square of the voltage pattern that the network has to explain."""
    levels: np.ndarray
    """The voltage by which each frame as a whole lies above the model."""
    contrasts: np.ndarray
    """The share by which each frame's pattern is stronger than the model's."""
    current: np.ndarray
    """The modelled less the measured current at each point, in A."""

    @property
    def unexplained(self) -> float:
        return self.beyond_noise / self.pattern


def fit_errors(fit: NetworkFit) -> FitErrors:
    """Compute the errors of the parameters from the normal equations at the fitted state."""
    model, jacobian = fit.model, fit.jacobian()
    size, weights = len(model.parameters()), jacobian.weights
    asked = [Global.SHEET, Global.INVERSE_N, *range(model.first_shunt, size, 3)]
    space = Subspace(jacobian)
    space.solve()
    for index in asked:
        space.marginalise(index, _ROUNDS if index < len(Global) else _ROUNDS - 1)
    covariance, (points, nodes) = space.covariance(), weights.weight.shape
    data, residual = space.columns[:, : weights.size], space.predicted_residual()
    # Each frame's score is its share of the gradient. Their scatter makes the sandwich estimate.
    products = (data[:, : points * nodes] * residual[: points * nodes]).reshape(-1, points, nodes)
    scores = covariance @ products.sum(axis=2)
    scores -= scores.mean(axis=1, keepdims=True)
    levels = [weights.whiten(np.outer(one, np.ones(nodes)), np.zeros(points)) for one in np.eye(points)]
    dips = Dips(jacobian)
    return FitErrors(
        covariance[:size, :size],
        np.linalg.norm(scores[:size], axis=1),
        covariance[:size] @ np.column_stack([data @ level for level in levels]),
        space.preconditioners[0].noise(np.random.default_rng(0), _DRAWS).astype(np.float32),
        np.reshape([dips.measure(tuple(shunt[1:]), shunt[0]) for shunt in model.shunts], (-1, 2)),
    )


def summarise_residuals(fit: NetworkFit) -> ResidualSummary:
    observed, (residual, frames) = fit.observed, fit.remove_nuisance()
    vt, weight = float(observed.bias.thermal_voltage.mean()), 1 / observed.variance
    total = np.where(np.isfinite(reduced_chi_square(observed, residual)), weight.sum(axis=0), np.nan)
    noise = 1.0 if observed.noise_known else 0.0
    dof = (weight > 0).sum(axis=0) - 1
    squares = (weight * residual**2).sum(axis=0)
    # The pattern is what is left of the frames without a network: less each node's and each frame's own level.
    means = observed.log_signal.sum(axis=1) / np.maximum((weight > 0).sum(axis=1), 1)
    pattern = Weights(observed, 0 * residual).remove_nuisance(observed.log_signal - means[:, None])[0]
    bare = ~fit.model.layout.metal[fit.model.layout.cell]
    return ResidualSummary(
        vt * np.sqrt(squares / total),
        vt * float(np.sqrt(max(np.nanmean(((squares - noise * dof) / total)[bare]), 0))),
        vt * float(np.sqrt(np.nanmean(((weight * pattern**2).sum(axis=0) / total)[bare]))),
        -vt * frames[0] * observed.level_sigma,
        -frames[1] * observed.contrast_sigma,
        misfit(fit.model, observed, fit.state)[1],
    )
