"""Checks of a log against what an estimate assumes. Each gives warnings, or a range."""
