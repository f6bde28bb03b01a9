"""What every contract says of itself, and in a folder each, the products."""
