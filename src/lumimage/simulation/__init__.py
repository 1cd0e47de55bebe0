"""Simulated cells and cameras with known answers."""
