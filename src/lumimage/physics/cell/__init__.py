"""The one model of a cell that the voltage offset, the local diodes and the verdicts share.

``model`` has its equations. ``fit`` finds their parameters from a sample of the pixels, by taking turns between
the law of ``voltages`` and that of ``currents``. ``glow`` does so for each kind of short-circuit luminescence.
``misfit`` says what explains voltages that do not obey the law.
"""
