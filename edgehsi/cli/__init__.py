"""The command line: a thin module for each command, which parses its flags, calls the library and prints.

Heavy imports stand inside the functions, so that `edgehsi --help` loads neither NumPy nor numba. The docstring of
a command is its help text.
"""
