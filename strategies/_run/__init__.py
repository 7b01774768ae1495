"""A run and its budget: the plan, whom each round is spent on, and the checkpoint."""
