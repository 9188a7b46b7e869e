"""What `info`, `evaluate`, `doctor`, `train` and `run` show, and how it reaches the terminal."""
