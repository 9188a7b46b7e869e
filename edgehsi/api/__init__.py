"""The public functions, which `edgehsi` itself exports, and what the command line shares with them."""
