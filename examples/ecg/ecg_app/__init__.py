"""The Flower app. Its imports are relative, since `flwr run` loads it as a top-level package."""
