import json
import re

import numpy as np
from builders import glow, ideal_diode, run, voc, write_folder

from lumimage.cli.terminal import print_essentials
from lumimage.model.findings import Table


def test_a_run_fits_on_one_screen_and_the_summary_keeps_the_rest(cli, test_images, tmp_path):
    status, text = cli("run", test_images / "cigs_cell", "--out", tmp_path)
    assert (status, len(text) < 2000) == (0, True)
    order = ["Key figures", "Main maps", "What is wrong", "Next step", f"Report: {tmp_path}"]
    assert sorted(order, key=text.index) == order
    summary = json.loads((tmp_path / "summary.json").read_text(encoding="utf-8"))
    assert "qfls" in summary["skipped"] and "qfls" not in text
    advice = " ".join(
        [*(one["message"] for one in summary["warnings"]), *(one["cure"] for one in summary["checks"])]
    )
    named = set(re.findall(r"(?:[Uu]se|or) (?:the map |the curve )?(\w+_\w+)", advice))
    assert "collection_corrected" in named
    assert named & summary["skipped"].keys() <= {"network_j0"}


def test_verbose_says_what_each_map_needs(cli, tmp_path):
    cell = write_folder(tmp_path / "cell", [ideal_diode(voc())])
    assert "Needs spectra" in cli("run", cell, "--out", tmp_path / "out", "--verbose")[1]


def test_a_missing_main_map_says_why(tmp_path, capsys):
    print_essentials(run(write_folder(tmp_path, [{"image": glow(0.6)}])))
    assert re.search(r"vint.*: not made\. Needs", capsys.readouterr().out)


def test_defects_are_ranked_and_further_warnings_keep_their_codes(tmp_path, capsys):
    results = run(write_folder(tmp_path, [ideal_diode(voc())]), ["vint"])
    places = {"y": np.arange(7), "x": np.arange(7)}
    columns = {"kind": ["shunt"] * 7, "efficiency_cost_percent": np.linspace(0.7, 0.1, 7), **places}
    results.findings().tables["defects"] = Table("Defects", columns, "vint")
    for number in range(5):
        results.findings().warn(f"fault-{number}", f"Fault number {number}.")
    print_essentials(results)
    text = capsys.readouterr().out
    assert "1. A shunt at x = 0, y = 0 costs 0.7 % abs." in text and "lists 2 more" in text
    assert "fault-4" in text and "Fault number 4" not in text
