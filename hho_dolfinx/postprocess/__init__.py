"""What engineers report of a flow. Each module is one measurement."""
