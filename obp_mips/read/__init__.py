"""Files and DataFrames as tables of Arrow columns, each read once; and what their cells mean."""
