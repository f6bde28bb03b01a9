"""Least-squares Monte Carlo: its options, its basis functions and its regressions."""
