"""A device on a mesh: spaces, coefficients, boundary values and assembly."""
