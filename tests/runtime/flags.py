"""What the whole runs in these tests have in common."""

BUS = ("--publish", 0, "--wait-subscribers", 1)
UNHURRIED = ("--max-age-ms", 30_000)  # a busy test machine must not add losses of its own
LOOP = 256
ENDLESS = ("--loop", "--rate", 200)
