"""A mechanism that is a Gaussian process, held as samples from its posterior."""
