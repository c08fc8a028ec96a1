"""Accuracy and coverage beyond the paper's experiments."""
