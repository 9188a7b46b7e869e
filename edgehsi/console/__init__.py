"""The operator console: a web page, served by a process of its own that is a client of the bus and control socket."""
