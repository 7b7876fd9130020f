"""Files of samples: reading what was measured, and writing the rows to measure next."""
