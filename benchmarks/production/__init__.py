"""Four weeks of a shop's serving, on real interactions, where every list's value is exact."""
