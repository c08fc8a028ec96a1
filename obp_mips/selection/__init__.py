"""Choosing which dimensions of the embedding to weight by."""
