"""Who is there to ask: waiting for nodes, and the census of sites."""
