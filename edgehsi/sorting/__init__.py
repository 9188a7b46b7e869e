"""From labels to objects, and from objects to valve pulses."""
