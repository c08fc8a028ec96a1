"""What each constant of the default estimator is worth."""
