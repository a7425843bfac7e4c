"""The target's distribution for a complete record."""
