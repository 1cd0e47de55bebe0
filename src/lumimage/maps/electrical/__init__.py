"""Electrical curves, lateral transport in a wafer, and selectivity."""
