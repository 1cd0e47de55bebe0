import base64
import io
import re

import numpy as np
import pytest
from builders import VT, run, write_folder
from PIL import Image

import lumimage
from lumimage.model.findings import Findings, Table
from lumimage.report.module_grid import cell_columns, module_grid
from lumimage.simulation.scene import simulate


def page_of(results, folder):
    return (results.save(folder) / "report.html").read_text(encoding="utf-8")


def tiles_of(page):
    found = re.findall(r"grid-area: (\d+) / (\d+);.*?<b>(.*?)</b><small>(.*?)</small>", page)
    return {(int(row), int(column)): (text.replace("−", "-"), lost) for row, column, text, lost in found}


def test_a_module_s_report_draws_its_cells_where_they_lie(tmp_path):
    results = run(simulate(tmp_path / "in", "module", (120, 192)), ["cell"])
    tiles = tiles_of(page_of(results, tmp_path / "out"))
    assert len(tiles) == 60 and min(tiles, key=lambda place: float(tiles[place][0])) == (2, 7)
    assert tiles_of(page_of(lumimage.load(tmp_path / "out"), tmp_path / "again")) == tiles


def test_the_grid_shows_the_worst_point_and_cells_with_no_value():
    columns = {"cell": [1, 2, 1, 2], "row": [1] * 4, "column": [1, 2, 1, 2], "point": [0, 0, 1, 1]}
    columns |= {
        "change": [0.0, -0.001, -0.02, None],
        "lost_share": [0, 0, 0.25, 1],
        "compared_share": [1, 1, 0.5, 1],
    }
    tiles = module_grid(cell_columns(Findings(tables={"cells": Table("", columns)}), "change"), "change")[
        "tiles"
    ]
    assert [one["partial"] for one in tiles] == ["*", ""]
    assert [(one["text"], one["lost"]) for one in tiles] == [
        ("−20.0", "25 % lost"),
        ("no value", "100 % lost"),
    ]


def test_pictures_are_cropped_to_the_sample(tmp_path):
    image = np.zeros((200, 300), np.float32)
    image[120:160, 30:110] = 1000
    page = page_of(run(write_folder(tmp_path / "in", [{"image": image}]), ["signal"]), tmp_path / "out")
    address = re.search(r'base64,([^"]*)"[^>]*alt="Map', page)[1]
    assert Image.open(io.BytesIO(base64.b64decode(address))).size == (84, 44)


def test_a_comparison_leads_with_the_grid_and_the_worst_cells(tmp_path):
    cells = np.exp(np.random.default_rng(0).normal(0, 0.15, (4, 6)))
    before = np.pad(np.kron(cells, np.pad(np.ones((28, 28)), 1, constant_values=0.1)), 25)
    after = before.copy()
    after[55:85, 85:115] *= np.exp(-0.01 / VT)
    # This cell loses a quarter of its area, and the rest takes up its current.
    after[86:93, 146:174] *= 0.1
    after[93:114, 146:174] *= 1.3
    sides = (
        run(
            write_folder(
                tmp_path / str(n),
                [{"image": np.random.default_rng(n).poisson(5000 * one + 3).astype("f4")}],
            )
        )
        for n, one in enumerate((before, after))
    )
    page = page_of(lumimage.compare(*sides), tmp_path / "out")
    tiles = tiles_of(page)
    assert len(tiles) == 24 and float(tiles[2, 3][0]) == pytest.approx(-10, abs=0.3)
    assert 20 < int(tiles[3, 5][1].split()[0]) < 30
    assert re.findall(r'alt="Cell (\d+), after"', page)[:2] == ["9", "17"]
    assert page.index("Change of each cell") < page.index("What can be trusted")
