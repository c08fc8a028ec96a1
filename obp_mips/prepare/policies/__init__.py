"""Policies, pools and predictions, from the user's tables, arrays or functions."""
