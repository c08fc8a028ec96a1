"""Runs experiments resumably, and summarizes their rows."""
