"""Inspecting results: averages over regions, and their curves, profiles and histograms."""
