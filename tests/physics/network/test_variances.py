"""Each variance formula of the network's fit, against a Monte Carlo or a closed form."""

from dataclasses import replace

import numpy as np
import pytest
from network_builders import VT
from network_models import BIAS, exact_fit, model_of
from scipy.linalg import block_diag

from lumimage.physics.network import covariance
from lumimage.physics.network.defects import find_defects
from lumimage.physics.network.fit import _reweighted
from lumimage.physics.network.gauss_newton import Subspace, prior_chi_square
from lumimage.physics.network.grid import grid_for
from lumimage.physics.network.jacobian import Jacobian, field_priors
from lumimage.physics.network.layout import lay_out
from lumimage.physics.network.metal import MetalViews
from lumimage.physics.network.observations import Weights, observe, on_grid, reduced_chi_square
from lumimage.physics.network.parameters import PRIOR_MEAN, PRIOR_SIGMA, VALUE, Global
from lumimage.physics.network.selection import _significance

CURRENT = np.array([0.004, 0, -0.01])


@pytest.fixture(scope="module")
def fit():
    return exact_fit()


def frames(rate, variance, nodes=4):
    return np.ones((2, 3, nodes)) * np.reshape([rate, variance], (2, 1, 1))


def shifted(fit, by, **changes):
    return replace(fit, observed=replace(fit.observed, log_signal=fit.observed.log_signal + by, **changes))


def test_the_variance_of_the_logarithm_is_that_of_repeated_frames():
    rng = np.random.default_rng(0)
    signal, short = frames(900, 64, 20_000), frames(300, 36, 20_000)
    signal[0], short[0] = rng.normal(signal[0], 8), rng.normal(short[0], 6)
    observed = observe(BIAS, CURRENT, 0.2, signal, short)
    assert observed.variance.mean() == pytest.approx(observed.log_signal.var(), rel=0.02)


def test_the_stated_floors_of_signal_level_and_current():
    observed = observe(BIAS, CURRENT, 0.2, frames(700, 0), frames(300, 0))
    assert observed.variance == pytest.approx(1e-3**2)
    # The net signal and the short circuit each move by 0.5 %, which is 2 and 1.5 of 400.
    assert observed.level_sigma == pytest.approx(2.5 / 400)
    assert observed.current_sigma == pytest.approx(5e-4 * np.array([0.011, 0.003, 0.011]))


def test_an_unknown_gain_keeps_the_proportions_of_the_variances():
    signal = frames(10, 7, 3)
    signal[0] *= [0.5, 1, 2]
    observed = observe(BIAS, CURRENT, 0.2, signal, 0 * signal, noise_known=False)
    assert observed.variance[0] == pytest.approx(np.array([6e-3, 3e-3, 1.5e-3]) ** 2 + 1e-6)


@pytest.mark.parametrize(("rate", "known"), [(13, True), (11, False)])
def test_a_signal_needs_four_sigmas(rate, known):
    assert np.isfinite(observe(BIAS, CURRENT, 0.2, frames(rate, 9), frames(0, 0)).variance).all() == known


def test_binning_adds_the_errors_of_the_grid():
    cell, metal = np.ones((80, 80), bool), np.zeros((80, 80), bool)
    metal[:, 40:44] = True
    layout = lay_out(grid_for(cell, metal, 1700), 0.01, MetalViews(*[1.0 * cell] * 3), cell, metal, metal)
    assert layout.grid.shape == (40, 40)
    # This swing has a second difference of 0.6, and the first frame a slope of 0.2 per pixel.
    rows = np.indices((40, 40))[0]
    signal = frames(1, 0, 1600)
    signal[0, 0] = np.exp(0.4 * rows.ravel())
    plain = observe(BIAS, CURRENT, 0.2, signal, 0 * signal)
    binned = on_grid(plain, replace(layout, swing=0.3 * rows**2))
    added = (binned.variance - plain.variance)[0].reshape(40, 40)
    assert added[10, [5, 20]] == pytest.approx([0.006**2, 0.066**2])
    assert plain.log_signal[0] - binned.log_signal[0] == pytest.approx(np.log(np.cosh(0.1)), rel=0.01)
    assert binned.blur_response[0] == pytest.approx(0.2**2 / 2)
    # 1600 nodes are four times those that count as independent.
    assert binned.level_sigma == pytest.approx(plain.level_sigma / 2)
    assert binned.current_sigma == pytest.approx(plain.current_sigma / 2)
    assert binned.contrast_sigma == pytest.approx(0.0025)


def test_without_binning_the_bare_sheet_gets_no_error_of_the_grid(fit):
    layout = replace(fit.model.layout, swing=np.indices((12, 14))[0] ** 2.0)
    observed, bare = on_grid(fit.observed, layout), ~layout.metal.ravel()
    assert (observed.variance == fit.observed.variance)[:, bare].all() and not observed.contrast_sigma.any()


def test_whitening_is_generalised_least_squares():
    rng = np.random.default_rng(1)
    variance, pattern = rng.uniform(1e-4, 4e-4, (3, 4)), rng.normal(2, 1, (3, 4))
    level, contrast, inflation = np.array([0.01, 0.02, 0.03]), np.array([0.03, 0.01, 0.02]), np.arange(1.0, 5)
    observed = observe(BIAS, CURRENT, 0.2, frames(9, 1), frames(0, 0))
    observed = replace(observed, variance=variance, level_sigma=level, contrast_sigma=contrast)
    shapes = contrast[:, None] * (pattern - pattern.mean(axis=1, keepdims=True))
    # A variance of 1e4 for each node's optical constant leaves it as good as free.
    full = np.diag((variance * inflation).ravel()) + 1e4 * np.kron(np.ones((3, 3)), np.eye(4))
    full += block_diag(*(one**2 + np.outer(shape, shape) for one, shape in zip(level, shapes, strict=True)))
    misfit, current = rng.normal(0, 0.03, (3, 4)), observed.current_sigma * [1, 2, 3]
    weights = Weights(observed, pattern, inflation)
    whitened, pulled = weights.whiten(misfit, current), np.linalg.solve(full, misfit.ravel())
    assert whitened @ whitened == pytest.approx(misfit.ravel() @ pulled + 14, rel=1e-5)
    images, currents = weights.whiten_transpose(whitened)
    assert images.ravel() == pytest.approx(pulled, abs=1e-3)
    assert currents == pytest.approx(current / observed.current_sigma**2)


def test_noise_alone_has_a_reduced_chi_square_of_one():
    rng = np.random.default_rng(2)
    variance = rng.uniform(1, 9, (3, 20_000))
    noise = rng.normal(0, np.sqrt(variance))
    variance[0, ::2] = variance[1, 0] = np.inf
    observed = replace(observe(BIAS, CURRENT, 0.2, frames(9, 1), frames(0, 0)), variance=variance)
    ratio = reduced_chi_square(observed, noise - np.average(noise, axis=0, weights=1 / variance))
    assert np.isnan(ratio[0]) and ratio[1:].mean() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(("noise_known", "usual"), [(True, 1), (False, 0.25)])
def test_a_node_is_weighted_down_by_what_exceeds_the_usual_misfit(fit, noise_known, usual):
    # Five points with these misfits have a reduced chi-square of 1.
    misfit = np.sqrt(fit.observed.variance) * np.array([1, -1, 1, -1, 0])[:, None]
    misfit *= np.where(np.arange(misfit.shape[1]) == 7, 3, 0.5)
    inflation = _reweighted(shifted(fit, misfit, level_sigma=np.zeros(5), noise_known=noise_known)).inflation
    assert inflation[[0, 7]] == pytest.approx([usual, 9 - usual], rel=1e-3)


def test_the_covariance_of_a_step_is_the_inverse_of_the_normal_matrix(fit):
    noisy = shifted(fit, np.random.default_rng(4).normal(0, 0.004, fit.observed.variance.shape))
    space, table = Subspace(noisy.jacobian()), fit.model.parameters()
    space.solve()
    design = np.vstack([space.columns.T, np.diag(1 / table[:, PRIOR_SIGMA])]) * table[:, PRIOR_SIGMA]
    solver = np.linalg.pinv(design) * table[:, [PRIOR_SIGMA]]
    sigma = np.linalg.norm(solver, axis=1)
    assert space.covariance() / np.outer(sigma, sigma) == pytest.approx(
        np.corrcoef(np.hstack([solver, -solver])), abs=1e-3
    )
    offsets = (table[:, VALUE] - table[:, PRIOR_MEAN]) / table[:, PRIOR_SIGMA]
    assert space.step / sigma == pytest.approx(-solver @ np.append(space.residual, offsets) / sigma, abs=1e-4)
    assert _significance(space) == pytest.approx((table[:, VALUE] + space.step) / sigma, rel=1e-3)
    # The shunt's prior is centred on 0 with a sigma of 0.2 S, and the break's with a sigma of 3.
    assert prior_chi_square(fit.model, table) == pytest.approx((1e-3 / 0.2) ** 2 + (0.6 / 3) ** 2)


def test_the_errors_allow_for_the_fields(fit):
    jacobian, errors, table = fit.jacobian(), covariance.fit_errors(fit), fit.model.parameters()
    fields = np.array([jacobian.matvec(one) for one in np.eye(fit.model.fields.size)])
    columns = np.vstack([Subspace(jacobian).columns, fields])
    prior = np.pad(table[:, PRIOR_SIGMA] ** -2, (0, len(fields)))
    exact = np.sqrt(np.diag(np.linalg.inv(columns @ columns.T + np.diag(prior))))
    for name in (Global.SHEET, Global.INVERSE_N):
        assert errors.sigma(name) == pytest.approx(exact[name], rel=0.1)


@pytest.mark.parametrize(("roughness", "vertical", "most"), [(0.025, 0.2, 1.1), (3, 0.2, 1.1), (3, 3, 1.8)])
def test_the_draws_of_j0_scatter_like_the_dense_solution(roughness, vertical, most):
    """The draws let all points share one nodal matrix. With a large vertical resistance, they err high."""
    fit = exact_fit(vertical)
    jacobian = Jacobian(fit.model, fit.state, fit.weights(), roughness)
    j0 = np.array([jacobian.matvec(one) for one in np.eye(fit.model.fields.size)[fit.model.parts[0]]])
    exact = np.linalg.norm(np.linalg.solve(j0 @ j0.T, j0[:, : jacobian.weights.size]), axis=1)
    draws = jacobian.preconditioners()[0].noise(np.random.default_rng(0), 400)
    assert 0.9 < np.median(draws.std(axis=0) / exact) < most


def test_the_errors_that_act_through_whole_frames(fit, monkeypatch):
    monkeypatch.setattr(covariance, "_ROUNDS", 0)
    noisy = shifted(fit, np.random.default_rng(3).normal(0, 0.004, fit.observed.variance.shape))
    errors, space, moved = (
        covariance.fit_errors(noisy),
        *(Subspace(one.jacobian()) for one in (noisy, shifted(noisy, 1e-3 * np.eye(5)[:, [1]]))),
    )
    space.solve(), moved.solve()
    assert 1e-3 * errors.level_sensitivity[:, 1] == pytest.approx(
        moved.step - space.step, rel=1e-3, abs=1e-12
    )
    rows = np.arange(fit.observed.variance.size).reshape(5, -1)
    shares = [errors.covariance @ space.columns[:, own] @ space.predicted_residual()[own] for own in rows]
    assert errors.sandwich_sigma == pytest.approx(np.sqrt(5 * np.var(shares, axis=0)))


@pytest.mark.parametrize("noise_known", [True, False])
def test_the_misfit_beyond_the_noise(fit, noise_known):
    sigma, bare = np.sqrt(fit.observed.variance.mean()), ~fit.model.layout.metal.ravel()
    misfit = 2 * sigma * np.array([1, -1, 1, -1, 0])[:, None] * (-1) ** np.arange(bare.size)
    summary = covariance.summarise_residuals(noisy := shifted(fit, misfit, noise_known=noise_known))
    assert summary.nodes == pytest.approx(VT * misfit.std(axis=0), rel=1e-3)
    # Noise has four degrees of freedom in five points.
    beyond = np.sqrt(misfit.var() - noise_known * sigma**2 * 4 / 5)
    assert summary.beyond_noise == pytest.approx(VT * beyond, rel=1e-3)
    pattern = noisy.observed.log_signal - noisy.observed.log_signal.mean(axis=1, keepdims=True)
    assert summary.pattern == pytest.approx(VT * np.sqrt(pattern[:, bare].var(axis=0).mean()), rel=1e-3)
    assert summary.unexplained == pytest.approx(VT * beyond / summary.pattern, rel=1e-3)


def test_a_frames_level_and_contrast_are_read_back(fit):
    own = fit.observed.log_signal - fit.observed.log_signal[abs(fit.observed.current).argmin()]
    level = np.array([0.01, -0.01, 0, 0, 0])
    summary = covariance.summarise_residuals(shifted(fit, level[:, None]))
    assert summary.levels == pytest.approx(VT * level, abs=3e-6)
    share = np.array([0.02, 0, 0, 0, 0])
    stronger = share[:, None] * (own - own.mean(axis=1, keepdims=True))
    summary = covariance.summarise_residuals(shifted(fit, stronger, contrast_sigma=100 * share))
    assert summary.contrasts == pytest.approx(share, abs=1e-4)


def test_the_priors_widen_where_the_fields_vary():
    metal = np.zeros((24, 24), bool)
    metal[3] = True
    model = model_of(metal, metal, 0.03)
    ramp = np.concatenate([0.1 * np.tile(np.arange(24), 24), 0.3 * np.arange(24)])
    j0, contact = (abs(one.toarray()) for one in field_priors(replace(model, fields=ramp), 0.05))
    # Two of a node's four branches have the slope, and both ends of a branch count three times.
    assert j0[12 * 24 + 12].max() == pytest.approx((0.05**2 + 2 * 3 * 0.1**2 / 2) ** -0.5)
    assert contact[5].max() == pytest.approx(1 / np.hypot(4 * 0.05, 0.3))
    assert (j0[-1].max(), contact[-1].max()) == pytest.approx((1 / 30, 1 / 6))


def test_the_prior_of_a_long_branch_is_that_of_short_ones_in_a_row():
    cell, metal = np.ones((8, 128), bool), np.zeros((8, 128), bool)
    metal[3] = True
    layout = lay_out(grid_for(cell, metal, 100), 0.01, MetalViews(*[1.0 * cell] * 3), cell, metal, metal)
    assert layout.grid.shape == (8, 32)
    model = replace(model_of(metal, metal, 0.01), layout=layout, fields=np.zeros(9 * 32))
    # A branch along the rows spans four pixels, and so four times the variance.
    along = layout.sheet_branches.axis.argmax()
    assert abs(field_priors(model, 0.05)[0][[along]]).max() == pytest.approx(1 / (2 * 0.05))


def test_each_defect_has_the_relative_error_of_its_strength(fit):
    patch = np.zeros((12, 14))
    patch[5:8, 2:5] = np.log(9)
    shunts = np.array([[1e-3, 6, 9], [3e-3, 6, 10]])
    model = replace(fit.model, shunts=shunts, fields=np.append(patch, np.zeros(28)))
    model = replace(model, cuts=(np.array([20]), *model.cuts), breaks=np.array([0.01, 0.6]))
    matrix, pair = np.eye(len(model.parameters())) * 0.05**2, model.first_shunt + np.array([0, 3])
    matrix[np.ix_(pair, pair)] = 1e-10 * np.array([[9, -4.5], [-4.5, 4]])
    matrix[len(Global) + 1, len(Global) + 1] = 0.03**2
    draws = np.outer([0.02, -0.02], patch > 0)
    errors = replace(
        covariance.fit_errors(fit), covariance=matrix, j0_draws=draws, dips=shunts[:, [0]] * [1, 0.01]
    )
    noise = {one.name: one.noise for one in find_defects(model, errors)}
    assert noise == pytest.approx(
        {"shunt": 2e-5 / 4e-3, "broken finger": 0.03 / 0.6, "patch of recombination": 0.02 * 9 / 8}
    )
