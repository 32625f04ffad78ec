"""Running an observer for each area, and joining what they find."""
