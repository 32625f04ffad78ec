"""The system, and the forms of it that the solvers work on."""
