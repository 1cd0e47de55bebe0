"""The frames of a measurement and their conditions: from a table, file names or headers."""
