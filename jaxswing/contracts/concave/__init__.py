"""The bang-bang lattice of contracts whose value is concave in the volume."""
