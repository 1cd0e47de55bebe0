"""The camera: background, flat field, noise, bad and clipped pixels, repeats, drift and scatter."""
