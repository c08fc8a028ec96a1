"""`evaluate` on real interactions with ordinary recommenders, where every value is exact."""
