"""Many symbols, with no input, output or clock of its own. The service and the cluster are shells round it."""
