"""Train a heartbeat classifier in Flower, with and without privacy. See docs/ecg.md."""
