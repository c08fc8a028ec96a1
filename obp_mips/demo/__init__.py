"""`obp-mips demo`."""
