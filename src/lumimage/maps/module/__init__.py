"""Pictures of a module."""
