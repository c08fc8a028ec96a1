"""Reward models q(x, e), and their cross-fitting."""
