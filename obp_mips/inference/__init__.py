"""Intervals and diagnostics."""
