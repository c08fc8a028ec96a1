"""Learning a policy from a log: two towers, and the objectives that they are fitted to."""
