"""Grids of volumes on which every move is tried."""
