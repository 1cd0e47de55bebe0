"""One simulated cell whose traits mix freely. It shares no code with the analysis, so it can test it."""
