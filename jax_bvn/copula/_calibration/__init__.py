"""Valid correlation matrices, fitted or repaired as a whole."""
