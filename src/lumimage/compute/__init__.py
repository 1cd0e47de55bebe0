"""Lazy Dask graphs, and running them on threads or a cluster."""
