"""From a user's options and a budget to a plan."""
