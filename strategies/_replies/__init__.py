"""One round's replies: screening them, shuffling them, and judging an empty round."""
