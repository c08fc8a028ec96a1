"""Files and DataFrames, as chunks of Arrow columns."""
