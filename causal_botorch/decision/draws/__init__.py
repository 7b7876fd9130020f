"""The recommender by posterior draws, for any model, target and space."""
