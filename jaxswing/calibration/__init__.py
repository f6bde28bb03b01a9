"""Model parameters from quotes and from price histories."""
