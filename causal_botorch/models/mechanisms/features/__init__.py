"""A nonlinear mechanism that learns from every sample, as a Bayesian linear regression on Fourier features."""
