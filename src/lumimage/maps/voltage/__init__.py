"""The signal, the internal voltage, and what follows from it point by point."""
