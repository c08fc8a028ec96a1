"""From estimates to lifts, verdicts and comparisons."""
