"""The Analysis panel and its tabs."""
