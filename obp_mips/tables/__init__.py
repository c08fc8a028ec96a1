"""Files and DataFrames, read and decoded into rounds, items and policies. No statistics."""
