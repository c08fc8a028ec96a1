"""The engine: fit on a sample, score each batch, and conclude from the sums."""
