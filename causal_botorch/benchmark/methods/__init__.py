"""What is compared: our own configurations, the paper's, and rivals from stock BoTorch and Ax."""
