"""Files and DataFrames, as batches of Arrow columns."""
