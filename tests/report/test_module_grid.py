import base64
import io
import re

import numpy as np
from builders import run, write_folder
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
    columns |= {"change": [0.0, -0.001, -0.02, None], "lost_share": [0, 0, 0.25, 1]}
    tiles = module_grid(cell_columns(Findings(tables={"cells": Table("", columns)}), "change"), "change")[
        "tiles"
    ]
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
