"""What the methods are compared on. Each kind of task plays a replication and scores it."""
