"""The store, for gas or for a battery."""
