"""Tables of text and numbers, however they were saved."""
