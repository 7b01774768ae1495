"""A deployment with a separate shuffler."""
