"""Lining up two pictures of a sample, for drift, for comparisons and for cutting out cells."""
