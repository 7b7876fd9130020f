"""The tasks of the suite `speed`."""
