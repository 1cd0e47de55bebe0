"""Files to frames: the frame table, and one reader per format behind one contract."""
