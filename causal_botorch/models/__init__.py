"""What is believed about the system: the mechanisms, their network, the linear model and the screen."""
