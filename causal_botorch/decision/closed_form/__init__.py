"""The recommender of a linear model with a target of values."""
