"""Models from market quotes and from price histories."""
