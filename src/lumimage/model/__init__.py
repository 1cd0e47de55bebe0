"""What was measured, and what a run finds: plain data that every layer above shares."""
