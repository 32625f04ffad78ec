"""The error bars: a standard deviation for every estimated quantity."""
