"""The running observer, and the stepping interface that it shares with the other estimators."""
