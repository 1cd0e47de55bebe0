"""A rig with nothing but the five methods, which shares no code with lumimage's own simulated one."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import wrightomega

VT = 0.025693


class BenchRig:
    """Independent diodes on a meter and a camera. Its time passes with readings and exposures, and it hides that."""

    def __init__(
        self, *, voc=0.68, ideality=1.0, jsc=0.038, rs=0.8, area=4.0, shunt=0.0, cells=1,
        rate=2e5, full=65535, black=100.0, gain=2.0, read_noise=2.0, dtype=np.uint16, bend=0.0, delay=0.0,
        noise_V=2e-5, noise_A=1e-6, lamp=lambda suns: suns, leads=1, holds_limit=True, reads_voc=True,
        lag_s=0.0, lag_V=0.0, lag_glow=0.0, flicker=0.0, shape=(40, 48), size=0.7, seed=0,
    ):  # fmt: skip
        vars(self).update({name: value for name, value in locals().items() if name != "self"})
        self.rng = np.random.default_rng(seed)
        y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
        self.inside = (abs(y) < size) & (abs(x) < size)
        self.rs_map = rs * (1 + 0.3 * x + 0.1 * np.sin(5 * y))[self.inside]
        self.j0 = jsc * np.exp(-voc / ideality / VT) * (1 + 0.08 * np.cos(4 * x + 3 * y))[self.inside]
        self.suns, self.bias, self.calls, self.most_A, self.slow_V, self.solved = 0.0, None, [], 0.0, 0.0, {}

    def set_light(self, suns):
        self.calls.append(("set_light", suns))
        self.suns = self.lamp(suns)

    def set_voltage(self, volts, max_current_A):
        self.calls.append(("set_voltage", volts, max_current_A))
        self.bias = volts, max_current_A
        self.most_A = max(self.most_A, abs(self.state()[1]))

    def open_circuit(self):
        self.calls.append(("open_circuit",))
        self.bias = None

    def read(self):
        self.calls.append(("read",))
        volts, amperes, _ = self.state()
        lag = self._pass(0.05)
        if self.bias is None and not self.reads_voc:
            return 0.0, 0.0
        if self.bias is None:
            volts -= self.lag_V * lag
        else:
            amperes += 10 * self.lag_V * lag * self.jsc * self.area
        return self.rng.normal(volts, self.noise_V), self.rng.normal(amperes, self.noise_A)

    def snap(self, exposure_s):
        self.calls.append(("snap", exposure_s))
        lag = self._pass(exposure_s + 0.05)
        glow = self.rate * np.exp((self.vint() - self.voc - (self.lag_V + self.lag_glow) * lag) / VT)
        glow *= self.rng.normal(1, self.flicker)
        expected = np.minimum((np.nan_to_num(glow) + 1) * (exposure_s + self.delay), 10 * self.full)
        counts = self.rng.poisson(expected * self.gain) / self.gain
        counts = counts / (1 + self.bend * counts / self.full) + self.rng.normal(
            self.black, self.read_noise, self.shape
        )
        return np.clip(counts.round(), 0, self.full).astype(self.dtype)

    def vint(self):
        return self.picture(self.state()[2])

    def picture(self, values):
        image = np.full(self.shape, np.nan)
        image[self.inside] = values
        return image

    def state(self):
        """The steady terminal voltage, injected current and junction voltages."""
        key = self.bias, self.suns
        if key not in self.solved:
            self.solved[key] = self._solve()
        return self.solved[key]

    def _pass(self, seconds):
        if not self.lag_s:
            return 0.0
        lag = (self.state()[0] - self.slow_V) * np.exp(-seconds / self.lag_s)
        self.slow_V = self.state()[0] - lag
        return lag

    def _at(self, volts):
        own, light, slope = self.leads * volts / self.cells, self.jsc * self.suns, self.ideality * VT
        omega = wrightomega(
            np.log(self.j0 * self.rs_map / slope) + (own + self.rs_map * (light + self.j0)) / slope
        )
        out = light + self.j0 - slope / self.rs_map * omega
        return volts, -self.leads * self.area * out.mean() + self.shunt * volts, own + out * self.rs_map

    def _carrying(self, amperes):
        return self._at(brentq(lambda volts: self._at(volts)[1] - amperes, -60, 60, xtol=1e-9))

    def _solve(self):
        if not self.leads:
            return (self.bias[0] if self.bias else 0.0), 0.0, self.voc * bool(self.suns)
        if self.bias is None:
            return self._carrying(0.0) if self.suns else self._at(0.0)
        state, limit = self._at(self.bias[0]), self.bias[1]
        return (
            self._carrying(np.copysign(limit, state[1]))
            if self.holds_limit and abs(state[1]) > limit
            else state
        )
