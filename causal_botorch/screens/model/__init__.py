"""What the actions of a screen do, learned from their means together."""
