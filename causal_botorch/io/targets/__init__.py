"""What the user wants of the means, from a file or from text."""
