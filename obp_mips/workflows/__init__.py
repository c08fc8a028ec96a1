"""What a team runs on its tables: read, run the engine, decide."""
