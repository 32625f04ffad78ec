"""What PMUs measure, and their recordings."""
