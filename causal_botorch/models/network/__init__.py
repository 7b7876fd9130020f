"""Any mixture of mechanisms, composed through the graph."""
