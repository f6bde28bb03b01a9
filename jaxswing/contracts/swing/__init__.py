"""The swing contract, and the functions that price swings alone."""
