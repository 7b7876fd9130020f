"""The belief about the system: statistics, the conjugate update and the posterior."""
