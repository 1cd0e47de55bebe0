"""The mean spectrum of the sample or of a region: its fits, its errors and its checks."""
