"""Models of the finished cell, fitted across operating points."""
