"""Which of a model's arrays are aggregated, and how new values go back into it."""
