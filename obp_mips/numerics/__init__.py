"""Array routines that know nothing of policies or estimators."""
