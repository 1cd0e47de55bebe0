"""The drift to come, against that of known exponentials."""

import numpy as np
import pytest

from lumimage.acquisition.settling import drift_to_come


@pytest.mark.parametrize("seed", range(20))
def test_the_rest_of_a_decay_is_never_underestimated(seed):
    rng = np.random.default_rng(seed)
    tau, size, seconds = rng.uniform(1, 30), rng.choice([-1, 1]) * rng.uniform(0.5, 2), np.linspace(0, 5, 200)
    values = 0.7 + size * np.exp(-seconds / tau) + rng.normal(0, 1e-4, seconds.size)
    assert 0.95 < drift_to_come(values, 5.0) / abs(size * np.exp(-5 / tau)) < 2.5


def test_noise_alone_seldom_counts_as_drift():
    runs = np.random.default_rng(0).normal(size=(300, 64))
    assert np.mean([drift_to_come(run, 1.0) > 0 for run in runs]) < 0.03
