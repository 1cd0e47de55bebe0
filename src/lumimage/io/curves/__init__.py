"""Spectra, JV curves, decays and lamp certificates in tables."""
