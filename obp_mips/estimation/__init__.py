"""The one path from a log and two policies to an `Estimate`."""
