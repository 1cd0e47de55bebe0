"""One run of the analyses: each is built once, and gets what it has declared."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from lumimage.calibration.images import image_signal
from lumimage.calibration.signal import Signal
from lumimage.errors import Unsupported
from lumimage.maps._plugin_output import checked_output
from lumimage.maps.catalogue import catalogue
from lumimage.maps.contract import Analysis, Made, Output
from lumimage.model.findings import Findings
from lumimage.model.measurement import Measurement


def missing_for(analysis: Analysis, measurement: Measurement) -> str | None:
    """Say what a measurement lacks for an analysis or for those that it needs, or return None."""
    reasons = [analysis.missing(measurement), *(missing_for(other, measurement) for other in analysis.needs)]
    return next(filter(None, reasons), None)


@dataclass
class Run:
    """Builds each analysis and each shared step once."""

    measurement: Measurement
    asked: frozenset[str]
    failed: dict[Analysis, str] = field(default_factory=dict)
    """The analyses of plug-ins that crashed are left out, each with a message."""
    findings: Findings = field(default_factory=Findings)
    outputs: dict[Analysis, Output] = field(default_factory=dict)
    made_from: dict[Analysis, set[str]] = field(default_factory=dict)
    """Each analysis is listed with the maps of all those that it needed."""
    made: dict[Any, Any] = field(default_factory=dict)

    def _attempt(self, key: Any, make: Callable[[Findings], Any]) -> Any:
        if key not in self.made:
            try:
                self.made[key] = make(findings := Findings())
                self.findings.absorb(findings)
            except Unsupported as reason:
                self.made[key] = reason
        if isinstance(self.made[key], Unsupported):
            raise self.made[key]
        return self.made[key]

    def once(self, make: Callable[[Measurement, Findings], Any]) -> Any:
        return self._attempt(make, lambda findings: make(self.measurement, findings))

    def signal(self) -> Signal:
        if not self.measurement.is_spectral:
            return self.once(image_signal)
        from lumimage.calibration.spectral import band_sum_signal

        return self._attempt(
            band_sum_signal, lambda findings: band_sum_signal(self.once, self.measurement, findings)
        )

    def output(self, analysis: Analysis[Made]) -> Made:
        return self._attempt(analysis, partial(self._build, analysis))

    def _build(self, analysis: Analysis, findings: Findings) -> Output:
        context, plugin = _Context(self, analysis, findings), catalogue().plugins.get(analysis)
        self.made_from[analysis] = set()
        try:
            if reason := self.failed.get(analysis) or missing_for(analysis, self.measurement):
                raise Unsupported(reason)
            output = checked_output(analysis, context, self.findings) if plugin else analysis.build(context)
        except Exception as error:
            if plugin is None or isinstance(error, Unsupported):
                raise
            if self.asked:
                error.add_note(f"This happened in the {plugin}.")
                raise
            self.failed[analysis] = plugin.failure(error)
            raise Unsupported(self.failed[analysis]) from error
        self.outputs[analysis] = output
        return output


@dataclass(frozen=True)
class _Context:
    run: Run
    analysis: Analysis
    findings: Findings

    @property
    def measurement(self) -> Measurement:
        return self.run.measurement

    @property
    def signal(self) -> Signal:
        return self.run.signal()

    @property
    def asked(self) -> frozenset[str]:
        return self.run.asked

    def _output(self, other: Analysis[Made]) -> Made:
        if other not in (*self.analysis.needs, *self.analysis.may_use):
            raise TypeError(f"The analysis {self.analysis.name} must list {other.name} in needs or may_use.")
        if self.analysis in catalogue().plugins and other not in catalogue().analyses.values():
            raise TypeError(f"The analysis {other.name} must be registered through an entry point too.")
        return self.run.output(other)

    def need(self, analysis: Analysis[Made]) -> Made:
        output = self._output(analysis)
        self.run.made_from[self.analysis] |= {*output.maps, *self.run.made_from[analysis]}
        return output

    def use(self, analysis: Analysis[Made]) -> Made | None:
        try:
            return self._output(analysis)
        except Unsupported:
            return None

    def once(self, make: Callable[[Measurement, Findings], Any]) -> Any:
        return self.run.once(make)
