"""What to apply in the end, and how sure that is."""
