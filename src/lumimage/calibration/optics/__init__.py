"""Undoing what lies between sample and sensor: scattered light, and drift."""
