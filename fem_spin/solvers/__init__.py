"""Newton, preconditioning, the equilibrium start and continuation."""
