"""Doping and surfaces of a thin film, from its lifetime."""
