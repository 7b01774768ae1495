"""The Flower app. `flwr run` ships this folder alone, so it imports no other example."""
