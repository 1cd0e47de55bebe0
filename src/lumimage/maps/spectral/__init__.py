"""What spectra, or an absolutely calibrated camera, say about the absorber."""
