"""The Measure job: a rig at work, and what the window shows of it meanwhile."""
