"""Read graphs, levers, targets and samples from the files that people have."""
