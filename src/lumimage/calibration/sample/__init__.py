"""Finds the sample and its cells in the picture."""
