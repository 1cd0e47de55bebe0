"""Luminescence against light at open circuit."""
