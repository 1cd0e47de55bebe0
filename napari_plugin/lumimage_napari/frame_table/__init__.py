"""The window in which a frame table is edited or first made."""
