"""A shuffler that another party runs. See docs/deployment.md."""
