"""`obp-mips check`: from a team's files to a job file, and what their log can answer."""
