"""What the public strategies share: their arguments, and the Message API's hooks and loop."""
