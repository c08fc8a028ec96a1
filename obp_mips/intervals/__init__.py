"""Sums that merge across batches, and the intervals that are made from them."""
