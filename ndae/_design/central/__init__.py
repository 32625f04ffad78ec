"""One gain for the whole grid."""
