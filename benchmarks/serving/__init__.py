"""Logs as a shop serves them: retrieval, stock, and little or no exploration."""
