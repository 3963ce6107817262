"""What a solve yields: the solution, derived quantities and checks."""
