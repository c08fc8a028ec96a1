"""A team's weekly work: its own click model, daily looks, sweeps and guardrails."""
