"""How much privacy a number of shuffled reports costs. See docs/privacy.md."""
