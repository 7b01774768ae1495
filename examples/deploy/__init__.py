"""A few hospitals train through a separate shuffler."""
