"""Whether the fitted network can be trusted."""

import numpy as np

from lumimage.maps.network._plan import FITTED
from lumimage.maps.network._tasks import FitFailure, FitJob, FitResult
from lumimage.model.findings import Findings
from lumimage.physics.network.parameters import Global
from lumimage.physics.network.selection import MAX_SHUNTS

_MISFIT_V, _MISFIT_SHARE = 1.5e-4, 0.06
"""A misfit beyond the noise counts if it exceeds both this voltage and this share of the pattern."""
_LEVEL_V = 1.5e-3  # A frame's level may be off by this much, which is 6 % of its signal.
_CONTRAST = 0.08  # A frame's pattern may be this share stronger or weaker than the model's.
_CURRENT_SHARE = 0.015  # A current may be missed by this share of itself, or of Jsc if larger.
_MAX_ERROR = {Global.SHEET: 0.1, Global.INVERSE_N: 0.05}  # A larger relative error is "undetermined".
_MISFIT_CURE = (
    "Compare network_metal with the cell, and mend it with network.metal. See where network_residual is high. Undo "
    'scattered light with corrections.psf = "edge", and keep light and temperature steady.'
)
_UNDETERMINED_CURE = (
    "Take longer exposures, and frames over a wider range of current at two or more light levels."
)


def report_failure(failure: FitFailure, findings: Findings) -> None:
    cure = f"{_UNDETERMINED_CURE} Check the sign and the unit of the currents, and network_metal."
    message = f"The network could not be fitted: {failure.reason}. Its maps have no values. {cure}"
    findings.warn("network-failed", message, (*FITTED, "network_residual"), cure)


def check_fit(job: FitJob, result: FitResult, findings: Findings) -> None:
    _check_misfit(job, result, findings)
    _check_errors(result, findings)
    if len(result.model.shunts) >= MAX_SHUNTS:
        message = (
            f"The network holds {MAX_SHUNTS} shunts at most. Weaker ones count as an even leak, or as J0."
        )
        findings.warn("network-many-shunts", message, doubts=FITTED)
    if lost := np.count_nonzero(~result.seen & (job.short[job.points] != job.points)):
        findings.assume(
            f"{lost} frame(s) are too dim for the network, which is fitted to their currents alone."
        )


def _check_misfit(job: FitJob, result: FitResult, findings: Findings) -> None:
    misfit, full = result.misfit, job.photocurrent
    level = float(abs(misfit.levels).max())
    contrast = float(abs(misfit.contrasts).max())
    current = float(np.max(abs(misfit.current) / np.maximum(full, abs(job.current[job.points]))))
    sizes = (
        f"The network misses the pictures by {1e3 * misfit.beyond_noise:.2f} mV beyond the noise, in a pattern of "
        f"{1e3 * misfit.pattern:.1f} mV, whole frames by up to {1e3 * level:.1f} mV in level and "
        f"{100 * contrast:.1f} % in contrast, and the currents by up to {100 * current:.1f} %."
    )
    close = misfit.beyond_noise <= max(_MISFIT_V, _MISFIT_SHARE * misfit.pattern)
    if not (close and level <= _LEVEL_V and contrast <= _CONTRAST and current <= _CURRENT_SHARE):
        message = (
            f"{sizes} The cell or the rig has something that the model lacks, so the defects may be wrong."
        )
        findings.warn("network-misfit", f"{message} {_MISFIT_CURE}", FITTED, _MISFIT_CURE)
    elif not result.converged:
        reason = f"The fit was still moving at its last step. {sizes}"
        findings.check("network-model", "unchecked", reason, FITTED, _MISFIT_CURE)
    else:
        findings.check("network-model", "sound", sizes, FITTED, _MISFIT_CURE)


def _check_errors(result: FitResult, findings: Findings) -> None:
    # An unknown that rests on a bound has no sigma, and is not fixed by the frames either.
    shares = {name: (result.errors.sigma(name) or np.inf) / result.model.value(name) for name in _MAX_ERROR}
    sheet, ideality = (
        f"to {100 * share:.2g} %" if np.isfinite(share) else "not at all" for share in shares.values()
    )
    reason = f"The frames fix the sheet resistance {sheet}, and the ideality {ideality}."
    if all(shares[name] <= most for name, most in _MAX_ERROR.items()):
        findings.check("network-undetermined", "sound", reason, FITTED, _UNDETERMINED_CURE)
    else:
        findings.warn("network-undetermined", f"{reason} {_UNDETERMINED_CURE}", FITTED, _UNDETERMINED_CURE)
