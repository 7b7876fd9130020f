"""Which graph fits: scores, searches and the model that averages over graphs."""
