"""A few hospitals train as separate processes, with epsilon holding against the server."""
