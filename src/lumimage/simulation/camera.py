"""A simulated 16-bit camera, with the faults that the corrections are there to undo."""

import numpy as np

FULL_SCALE = 65535


def texture(rng: np.random.Generator, shape: tuple[int, int], grain_px: float) -> np.ndarray:
    """A smooth random field with mean 0 and standard deviation 1."""
    from scipy.ndimage import gaussian_filter

    field = gaussian_filter(rng.standard_normal(shape), grain_px, mode="wrap")
    return (field - field.mean()) / field.std()


def spot(shape: tuple[int, int], y: float, x: float, radius: float) -> np.ndarray:
    """A Gaussian of height 1. Its place is a share of each side, and its radius a share of the width."""
    rows, columns = np.ogrid[: shape[0], : shape[1]]
    squared = (rows - y * shape[0]) ** 2 + (columns - x * shape[1]) ** 2
    return np.exp(-squared / (2 * (radius * shape[1]) ** 2))


class SimulatedCamera:
    """A camera with vignetting, uneven sensitivity, offset, dark current, bad pixels, shot and read noise."""

    gain_e_per_count = 2.0
    read_noise_e = 4.0

    def __init__(self, shape: tuple[int, int], seed: int = 0) -> None:
        self.shape = shape
        self.rng = np.random.default_rng(seed)
        y, x = np.ogrid[-1 : 1 : shape[0] * 1j, -1 : 1 : shape[1] * 1j]  # type: ignore[misc]
        sensitivity = (1 - 0.12 * (x**2 + y**2)) * self.rng.normal(1, 0.01, shape)
        self.sensitivity = sensitivity / sensitivity.mean()
        self.offset = self.rng.normal(400, 2, shape)
        self.dark_current = 6 * self.rng.lognormal(0, 0.15, shape)
        faulty = self.rng.choice(sensitivity.size, 2 + sensitivity.size // 5000, replace=False)
        self.dark_current.flat[faulty[1:]] *= 80
        self.sensitivity.flat[faulty[0]] = 0

    def expose(self, rate: np.ndarray | float, seconds: float) -> np.ndarray:
        """The frame for light that an ideal pixel would read as ``rate`` counts per second."""
        expected = (rate * self.sensitivity + self.dark_current) * seconds
        electrons = self.rng.poisson(expected * self.gain_e_per_count)
        counts = (electrons + self.rng.normal(0, self.read_noise_e, self.shape)) / self.gain_e_per_count
        return np.clip(np.round(self.response(counts) + self.offset), 0, FULL_SCALE).astype(np.uint16)

    def response(self, counts: np.ndarray) -> np.ndarray:
        """What the converter makes of the counts of a linear one."""
        return counts

    @staticmethod
    def exposure_for(rate: np.ndarray, longest: float = 10.0) -> float:
        """Return the exposure in s, to three digits, that fills about 60 % of the range."""
        return float(f"{min(0.6 * FULL_SCALE / max(float(rate.max()), 1e-30), longest):.3g}")
