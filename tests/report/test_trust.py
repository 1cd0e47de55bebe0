import numpy as np
from builders import run

from lumimage.model.findings import Findings, KeyFigure
from lumimage.model.verdicts import verdict_from_checks
from lumimage.report import trust


def judged(findings, sources):
    findings.verdicts = {name: verdict_from_checks(findings.checks, maps) for name, maps in sources.items()}
    return findings


def test_the_worst_check_decides_and_is_inherited():
    findings = Findings()
    findings.check("dark", "sound", "Darks match.")
    findings.check("linearity", "unchecked", "One exposure.", ("j0",))
    findings.warn("light-leak", "Leak.", biases=("vint",))
    findings.warn("unused-column", "Harmless.")
    judged(findings, {"signal": {"signal"}, "rs": {"rs", "vint"}, "rs_sigma": {"vint"}, "j0": {"j0"}})
    assert trust.maps_by_verdict(findings) == {"sound": ["signal"], "unchecked": ["j0"], "biased": ["rs"]}
    assert findings.verdicts["rs"].reasons == ("Leak.",)


def test_a_map_that_nothing_checked_is_not_sound():
    assert verdict_from_checks([], {"vint"}).verdict == "unchecked"


def test_next_steps_are_ordered_by_what_they_gain():
    findings = Findings()
    shifts = {"area": 0.03, "temperature": -0.04, "noise": 0.001}
    findings.results["rs"] = KeyFigure(1.0, "Rs", "Ω cm²", 0.001, True, shifts)
    findings.check("light-scatter", "unchecked", "No border.", cure="Leave a border.")
    findings.check("dark", "sound", "Darks match.", cure="Take darks.")
    findings.warn("light-leak", "Leak.", ("rs",), "Take a blank.")
    steps = trust.next_steps(judged(findings, {"signal": {"signal"}, "rs": {"rs"}}))
    assert [step.action.split()[-1] for step in steps] == [
        "blank.",
        "uncertainty.temperature_K.",
        "uncertainty.area.",
        "border.",
    ]
    assert steps[0].gain == "Removes a known error from rs."
    assert steps[1].gain == "Rs: from ± 0.05 Ω cm² to as little as ± 0.03 Ω cm²."


def test_an_error_of_unknown_size_leads_the_budget_and_is_never_dropped():
    figure = KeyFigure(1.0, "Rs", shifts={"area": 0.03, "model": np.nan})
    assert np.isnan(figure.uncertainty)
    assert trust.budget_text(figure) == "model of unknown size, area 0.03"


def test_the_report_opens_with_the_verdicts(test_images, tmp_path):
    results = run(test_images / "cigs_cell", ["vint", "rs"])
    page = (results.save(tmp_path / "out") / "report.html").read_text(encoding="utf-8")
    assert page.index("checks passed") < page.index("What to measure next") < page.index("<h2>In full")
    assert set(results.summary["verdicts"]) == {"vint", "rs"}
