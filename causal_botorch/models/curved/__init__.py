"""A Gaussian process for each mechanism, around a linear one."""
