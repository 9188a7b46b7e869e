"""Changing a station while it runs: the control socket, and the commands that it takes."""
