"""A simulated module and wafer cell that crack and bend. They are drawn from formulas, and never interpolated."""

import numpy as np
from builders import write_folder
from scipy.special import expit

PITCH, ROWS, COLUMNS, ORIGIN, SHAPE = 40, 4, 6, 50, (260, 340)
MODULE = f"[sample]\ncells_in_series = {ROWS * COLUMNS}\n"


def within(place, half):
    return expit((half - abs(place)) / 0.5)


def module(shift=(0, 0), sag=0.0, dead=()):
    """Its middle sags by so many pixels. Each dead part is a cell's row, column, and the share that is lost."""
    y, x = np.indices(SHAPE) - ORIGIN - np.reshape(shift, (2, 1, 1))
    y = y - sag * np.sin(np.pi * x / (COLUMNS * PITCH)) * np.sin(np.pi * (y + 40) / (ROWS * PITCH + 80))
    v, u = y % PITCH - PITCH / 2, x % PITCH - PITCH / 2
    light = within(v, 18.5) * within(u, 18.5) * (1 - 0.6 * within(abs(v) - 9, 1))
    light = light * (y > 0) * (y < ROWS * PITCH) * (x > 0) * (x < COLUMNS * PITCH)
    for row, column, share in dead:
        cell = (y // PITCH == row) & (x // PITCH == column)
        light = light * (1 - 0.98 * cell * expit((37 * (share - 0.5) - u) / 0.3))
    return light + 0.002


def wafer(scale=(1, 1), shift=(0, 0), turn=0.0, cracked=False):
    """It has two busbars, dim sides, a broken finger and some glow. Cracks kill its top right, and a wedge."""
    y, x = np.indices((200, 200)) - 100 - np.reshape(shift, (2, 1, 1))
    place = (x + 1j * y) * np.exp(-1j * np.radians(turn))
    x, y = place.real / scale[1], place.imag / scale[0]
    inside = within(x, 84) * within(y, 84) * within(abs(x) + abs(y), 152)
    light = (0.35 + 0.65 * np.exp(-abs(abs(x) - 40) / 25)) * (1 - 0.85 * within(abs(x) - 40, 2))
    light = light * (1 - 0.4 * within(y - 25, 1) * within(x + 20, 18))
    if cracked:
        light = light * (
            1 - 0.93 * np.maximum(expit(2 * (x - y - 70)), expit(2 * (-20 - y - 2 * abs(x + 5))))
        )
    return inside * light + 0.03


def noisy(light, seed=0, electrons=8000):
    return np.random.default_rng(seed).poisson(electrons * light).astype(np.uint16)


def picture_folder(folder, light, seed=0, settings="", **conditions):
    return write_folder(folder, [{"image": noisy(light, seed), "kind": "signal", **conditions}], settings)
