"""ZeroMQ plumbing that the bus, the control socket and their clients share."""
