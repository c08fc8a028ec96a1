"""From estimates to lifts, verdicts, comparisons and plans."""
