"""The protocol without Flower: a private mean, a forecast and an audit."""
