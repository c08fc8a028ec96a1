"""Weight models: w(x, e) for each round, on any subset of the embedding's dimensions."""
