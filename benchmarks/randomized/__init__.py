"""Real rewards under real randomization."""
