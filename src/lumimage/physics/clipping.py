"""The level at which a camera clips, from its header and from the pile-up in its counts."""

import math

import numpy as np

_FULL_SCALES = frozenset({1023, 4095, 16383, 32767, 65472, 65520, 65532})
"""These are the highest counts of 10- to 15-bit cameras that write 16-bit files, aligned right or left."""
_FEWEST, _EXCESS, _LEVELS_BELOW = 5, 3, 4
"""A pile-up has 5 pixels or more, and over 3 times as many as each of the 4 levels below: a noise tail has fewer."""
_STRAY_SHARE = 0.25
"""Hot pixels or a time stamp may lie above a pile-up; they are assumed to number at most this share of it."""
_ROUGH_SHARE = 0.3
"""White noise reverses the slope at two pixels in three, and a smooth picture at almost none."""
_ROUGHNESS_PIXELS = 2**16


def clip_level(counts: np.ndarray, limit: float | None, limit_is_certain: bool = False) -> float | None:
    """The value from which a frame is clipped.

    Noise thins out the highest counts of an unclipped frame. Clipping instead gathers many pixels on one value,
    which is found at any level. A frame without noise, such as a drawn one, shows no pile-up.

    Parameters
    ----------
    counts : ndarray
        A frame (y, x), or spectra with the bands last, before any correction.
    limit : float or None
        The highest count that the file or the user states.
    limit_is_certain : bool
        False if the limit follows from a bit depth. Then counts above it show that the bits are shifted to the
        top of the word, and a highest count that is exactly the full scale of fewer bits is taken as clipped.

    Returns
    -------
    float or None
        None if no pixel is clipped.

    Examples
    --------
    >>> counts = np.random.default_rng(0).poisson(3950, (32, 32))
    >>> clip_level(counts, 65535), clip_level(counts.clip(max=4000), 65535)
    (None, 4000.0)
    """
    if not counts.size:
        return None
    counts = counts.reshape(-1, counts.shape[-1])
    # The maxima of a few hundred runs cost what one does, and tell which runs need a closer look.
    joined = math.gcd(len(counts), 8) if len(counts) >= 512 and counts.flags.c_contiguous else 1
    runs = counts.reshape(len(counts) // joined, -1)
    tops = np.fmax.reduce(runs, axis=1) if counts.dtype.kind == "f" else runs.max(axis=1)
    peak = float(np.fmax.reduce(tops))
    if not limit_is_certain and counts.dtype.kind in "iu":
        limit = _limit_of_bits(peak, limit, np.iinfo(counts.dtype).max)
    reached = limit if limit is not None and peak >= limit else None
    for level in _candidates(tops, peak):
        if (reached is None or level < reached) and _is_pile(counts, runs[tops >= level], level):
            return level
    return reached


def _limit_of_bits(peak: float, limit: float | None, word: int) -> float | None:
    if limit and peak > limit and limit < word and int(limit + 1).bit_count() == 1:
        limit = word + 1 - (word + 1) // (limit + 1)
    return min(peak, limit or peak) if peak in _FULL_SCALES else limit


def _candidates(tops: np.ndarray, peak: float) -> list[float]:
    """Return the levels to try: a maximum that many runs share, if only strays lie above it, and the peak."""
    levels, runs = np.unique(tops[np.isfinite(tops)], return_counts=True)
    if not levels.size:
        return []
    common = int(runs.argmax())
    has_strays = 0 < runs[common + 1 :].sum() <= _STRAY_SHARE * runs[common]
    return [float(levels[common]), peak] if has_strays else [peak]


def _is_pile(counts: np.ndarray, high_runs: np.ndarray, level: float) -> bool:
    piled = int(np.count_nonzero(high_runs == level))
    if piled < _FEWEST or np.count_nonzero(high_runs > level) > _STRAY_SHARE * piled:
        return False
    lower = counts < level
    if not (below := counts[lower]).size:
        return False
    # The levels that are in use, not level - 1 and so on: shifted bits leave gaps.
    enough = min(below.size, _LEVELS_BELOW * (piled // _EXCESS + 1))
    _, occupancy = np.unique(np.partition(below, -enough)[-enough:], return_counts=True)
    return piled > _EXCESS * occupancy[-_LEVELS_BELOW:].max() and _is_noisy(counts, lower)


def _is_noisy(counts: np.ndarray, usable: np.ndarray) -> bool:
    """Tell whether the values zigzag as noise does, both along the rows and down the columns."""
    for values, known in ((counts, usable), (counts.T, usable.T)):
        if values.shape[1] < 4:
            continue
        lines = slice(None, None, values.size // _ROUGHNESS_PIXELS + 1)
        steps = np.diff(np.where(known[lines] & np.isfinite(values[lines]), values[lines], np.nan), axis=1)
        bends = np.diff(steps, axis=1)
        with np.errstate(over="ignore"):
            # On a steep slope only the curvature turns. Rounding alone bends a line by one count at most.
            turns = (steps[:, 1:-1] * steps[:, :-2] < 0) | (bends[:, 1:] * bends[:, :-1] < -2)
        if np.count_nonzero(turns) <= _ROUGH_SHARE * np.count_nonzero(abs(bends[:, 1:]) > 0):
            return False
    return True
