"""The protocol as pure functions on arrays. See docs/protocol.md."""
