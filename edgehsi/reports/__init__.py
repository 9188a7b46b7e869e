"""What the commands show, such as `info`, `evaluate`, `doctor`, `train` and `run`, and how it reaches the terminal."""
