"""The item table: its features, its stock, and rows that are only totals."""
