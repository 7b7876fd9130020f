"""What Ax's own analyses show of our model, where Ax would ask for one of its Gaussian processes."""
