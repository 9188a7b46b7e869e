"""Getting lines from a source to the run loop, and accounting for those that are lost on the way."""
