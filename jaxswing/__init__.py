"""Differentiable pricing of energy swing contracts."""
