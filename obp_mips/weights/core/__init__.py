"""What the weight models share."""
