"""Contract terms and the volume lattices that they give."""
