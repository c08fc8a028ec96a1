"""Verdicts when the slots' weights are unknown, or the log is not quite as stated."""
