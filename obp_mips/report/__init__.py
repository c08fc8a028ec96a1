"""What `evaluate` returns, and its text, JSON and HTML forms."""
