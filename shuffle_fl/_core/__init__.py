"""All that privacy rests on: coins, randomizer, shuffle and accountant. See docs/privacy.md."""
