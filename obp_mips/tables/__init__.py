"""From tables of impressions, items and policies to a `Report`."""
