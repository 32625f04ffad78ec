"""The grid as it is on the day: its operating point, its topology and its channels, from a recording."""
