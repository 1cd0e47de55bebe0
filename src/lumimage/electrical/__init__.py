"""Results from electrical curves and from the geometry of a cell, for both the analyses and the commands."""
