"""Whether the data bear the model out."""
