"""What was applied: the levers file, and the conditions and doses in a table."""
