"""The absorber: spectra, radiative limits, intensity series and decays."""
