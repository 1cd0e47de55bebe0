import json

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from lumimage.physics.absorber.decay import fit_decay

TIME = np.arange(0, 600, 0.5)


def counts(parts, background=5.0, seed=0, time=TIME):
    """A pulse at 20 ns, from (amplitude, lifetime) pairs."""
    light = sum(height * np.exp(-abs(time - 20) / tau) for height, tau in parts) * (time >= 20)
    return np.random.default_rng(seed).poisson(light + background)


def write(folder, signal, time=TIME):
    path = folder / "decay.csv"
    np.savetxt(
        path,
        np.column_stack([time, signal]),
        "%g",
        ",",
        header="Time (ns),Counts",
        comments="",
        encoding="utf-8",
    )
    return path


def lifetime(cli, *arguments):
    status, printed = cli("lifetime", *arguments, "--json")
    assert status == 0, printed
    result = json.loads(printed)
    return result, {warning["code"] for warning in result["warnings"]}


def test_one_exponential(cli, tmp_path):
    result, warnings = lifetime(cli, write(tmp_path, counts([(5000, 40)])))
    assert (result["exponentials"], warnings) == (1, set())
    assert result["tau_eff_ns"] == pytest.approx(40, abs=3 * result["tau_eff_sigma_ns"])
    assert result["tau_1e_ns"] == pytest.approx(40, rel=0.03)


def test_two_exponentials_and_their_plot(cli, tmp_path):
    result, _ = lifetime(
        cli, write(tmp_path, counts([(3e4, 5), (1e4, 65)])), "--plot", tmp_path / "a/fit.svg"
    )
    assert [result[key] for key in ("tau1_ns", "tau2_ns", "share1", "tau_eff_ns")] == pytest.approx(
        [5, 65, 0.75, 20], rel=0.015
    )
    assert "<svg" in (tmp_path / "a/fit.svg").read_text(encoding="utf-8")


def test_few_counts_give_no_bias_and_honest_errors():
    fits = [fit_decay(TIME, counts([(15, 50)], 0.2, seed), 1, start=20) for seed in range(40)]
    pulls = np.array([(fit.effective - 50) / fit.effective_sigma for fit in fits])
    assert abs(pulls.mean()) < 0.4
    assert pulls.std() == pytest.approx(1, abs=0.25)


def test_an_analogue_signal_with_an_offset():
    volts = 0.02 * np.exp(-TIME / 70) - 0.003 + np.random.default_rng(0).normal(0, 1e-4, TIME.size)
    fit = fit_decay(TIME, volts)
    assert (fit.lifetimes.size, fit.counted) == (1, False)
    assert fit.effective == pytest.approx(70, abs=3 * fit.effective_sigma)


def test_a_long_flat_end_does_not_hide_a_poor_fit(cli, tmp_path):
    time = np.arange(8000.0)
    path = write(tmp_path, counts([(1500, 4), (500, 20)], time=time), time)
    assert "poor-decay-fit" in lifetime(cli, path, "--exponentials", 1)[1]


def test_a_record_that_ends_too_soon(cli, tmp_path):
    assert "decay-cut-short" in lifetime(cli, write(tmp_path, counts([(1e5, 400)])))[1]


@pytest.mark.parametrize(
    ("signal", "options", "message"),
    [
        (counts([], 100), [], "decay.csv: it "),
        (0 * TIME, [], "holds no counts"),
        (counts([(500, 40)]), ["--start-ns", 900], "0 samples to fit"),
        (counts([(500, 40)]), ["--column", 5], "choose the decay with --column"),
        (counts([(500, 40)]), ["--plot", "fit.doc"], "must end in"),
    ],
)
def test_refusals(cli, tmp_path, signal, options, message):
    status, printed = cli("lifetime", write(tmp_path, signal), *options)
    assert status == 2
    assert message in printed


@pytest.mark.parametrize("analogue", [False, True])
def test_a_short_high_part_in_a_long_record_is_found(cli, tmp_path, analogue):
    time, parts = np.arange(12000.0), [(600, 2.5), (90, 300), (60, 2500)]
    signal = counts(parts, time=time)
    path = write(tmp_path, signal / 1000 if analogue else signal, time)
    result, warnings = lifetime(cli, path)
    assert (result["exponentials"], warnings) == (3, set())
    assert result["tau_eff_ns"] == pytest.approx(238, abs=3 * result["tau_eff_sigma_ns"])
    forced, warnings = lifetime(cli, path, "--exponentials", 1)
    assert "poor-decay-fit" in warnings
    assert forced["tau_eff_ns"] == pytest.approx(
        238, abs=1.2 * forced["result_details"]["tau_eff_ns"]["uncertainty"]
    )
    assert forced["result_details"]["tau1_ns"]["uncertainty"] is None


def test_the_uncertainty_covers_what_the_width_of_the_pulse_hides():
    light = (2e4 * np.exp(-abs(TIME - 20) / 3) + 5e3 * np.exp(-abs(TIME - 20) / 60)) * (TIME >= 20)
    fit = fit_decay(TIME, np.random.default_rng(0).poisson(gaussian_filter1d(light, 1.5) + 5))
    estimate, miss = fit.effective_estimate(), abs(fit.effective - 14.4)
    assert 10 * fit.effective_sigma < miss < 2 * estimate.uncertainty < 4 * miss


def test_normalised_counts_get_honest_errors():
    fits = [fit_decay(TIME, counts([(3000, 30)], 1, seed) / 3000, start=20) for seed in range(25)]
    assert {fit.lifetimes.size for fit in fits} == {1}
    assert np.std([(fit.effective - 30) / fit.effective_sigma for fit in fits]) == pytest.approx(1, abs=0.35)


def test_the_reference_spike(cli, shared):
    result, _ = lifetime(cli, shared / "field/decay_spike/decay.csv")
    assert result["tau_eff_ns"] == pytest.approx(741, rel=0.05)


@pytest.mark.parametrize(("second", "warned"), [("Counts", True), ("IRF", False)])
def test_a_second_decay_in_the_file_is_named(cli, tmp_path, second, warned):
    columns = np.column_stack([TIME, counts([(5000, 40)]), counts([(5000, 10)])])
    np.savetxt(
        tmp_path / "a.csv",
        columns,
        "%g",
        ",",
        header=f"Time (ns),Counts,{second}",
        comments="",
        encoding="utf-8",
    )
    result, warnings = lifetime(cli, tmp_path / "a.csv")
    assert (result["tau_eff_ns"], "several-decays" in warnings) == (pytest.approx(40, rel=0.02), warned)
