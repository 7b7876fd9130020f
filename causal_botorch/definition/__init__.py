"""What was described: the graph, the levers, the target and the observations."""
