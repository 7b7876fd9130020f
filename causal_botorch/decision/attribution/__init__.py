"""The split of a predicted change among the levers and the graph's paths."""
