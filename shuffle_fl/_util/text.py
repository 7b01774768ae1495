"""Guarantees as people are shown them."""

from decimal import ROUND_CEILING, Context


def rounded_up(epsilon: float) -> str:
    """Four significant digits, never below the true value."""
    return f"{Context(prec=4, rounding=ROUND_CEILING).create_decimal(repr(float(epsilon))):f}"


def neighbours_in_words(neighbours: str) -> str:
    return "adding or removing" if neighbours == "add-remove" else "replacing"
