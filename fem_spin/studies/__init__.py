"""Convergence studies: against a manufactured solution, or of any case against itself."""

from fem_spin.studies.exact import ExactSolution, twisted_solution
from fem_spin.studies.manufactured import manufactured_study
from fem_spin.studies.refinement import refinement_study
from fem_spin.studies.study import Study

__all__ = ["ExactSolution", "Study", "manufactured_study", "refinement_study", "twisted_solution"]
