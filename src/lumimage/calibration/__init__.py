"""Raw counts to a corrected signal."""
