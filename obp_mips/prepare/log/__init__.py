"""The log's table: its columns' roles, its keys, its repeated rows and its span of time."""
