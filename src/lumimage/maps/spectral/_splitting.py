"""The quasi-Fermi-level splitting, from whichever kind of data there is."""

from lumimage.maps._absorber import Splitting
from lumimage.maps.contract import Context
from lumimage.maps.spectral.implied_voc import ANALYSIS as IMPLIED_VOC
from lumimage.maps.spectral.qfls import ANALYSIS as TAIL_FIT

SPLITTINGS = (TAIL_FIT, IMPLIED_VOC)
"""An analysis that calls ``need_splitting`` lists these in its ``may_use``."""


def need_splitting(context: Context) -> Splitting:
    return context.need(TAIL_FIT if context.measurement.is_spectral else IMPLIED_VOC)
