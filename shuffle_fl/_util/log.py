"""A child of Flower's logger, so that messages show wherever Flower's own do."""

import logging

logger = logging.getLogger("flwr.shuffle_fl")
