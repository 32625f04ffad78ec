"""Methods for one generator that are kept only to compare with their papers."""
