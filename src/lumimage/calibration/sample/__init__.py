"""Where the sample and its cells are in the picture."""
