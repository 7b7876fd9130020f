"""A mechanism that is a Gaussian process, averaged over several explanations of its data."""
