"""File and message helpers for the other packages of this distribution. They may change in any release."""
