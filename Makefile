# `make demo` and `make test` set up everything they need, in .venv.
BIN := .venv/bin
READY := .venv/ready
RANKS ?= 2
# The tests that `make test-mpi` repeats with every rank running them.
MPI_TESTS := tests/test_cell_loop.py tests/test_continuation.py tests/test_solver_choice.py tests/test_preconditioner.py tests/test_coupled_cycle.py tests/test_gradients.py tests/test_small_signals.py tests/test_metals.py tests/test_metal_gradients.py tests/test_materials.py tests/test_fermi_dirac.py tests/test_closed_forms.py tests/test_physics.py tests/test_references.py tests/test_inputs.py tests/test_contacts.py tests/test_circuits.py tests/test_sliced_meshes.py

.PHONY: install demo demos test test-slow test-mpi lint figures site

install: $(READY)

$(READY): pyproject.toml constraints.txt scripts/install.sh
	bash scripts/install.sh
	touch $@

demo: $(READY)
	$(BIN)/python demos/paper_figures.py
	$(BIN)/mpirun -n $(RANKS) $(BIN)/fem-spin run demos/pillar.toml --output output/pillar --overwrite
	$(BIN)/fem-spin plot output/pillar

demos: demo
	for name in paper_scheme von_neumann; do $(BIN)/python demos/$$name.py || exit 1; done
	for name in entropy spin_valve nonlocal_hanle wide_contacts mesfet domain_wall cobalt_copper spin_hall spin_helix; do \
	    $(BIN)/mpirun -n $(RANKS) $(BIN)/python demos/$$name.py || exit 1; \
	done

figures: $(READY)
	PATH="$(CURDIR)/$(BIN):$$PATH" RANKS=$(RANKS) bash scripts/reproduce.sh output

# ruff, on the path, lays out the signatures in the API reference.
site: $(READY)
	PATH="$(CURDIR)/$(BIN):$$PATH" NO_MKDOCS_2_WARNING=1 mkdocs build

test: $(READY)
	$(BIN)/pytest -n 2 -q -m 'not slow'

# One at a time, since most of them start ranks of their own.
test-slow: $(READY)
	$(BIN)/pytest -q -m slow

# MPIEXEC_TIMEOUT ends the job if the ranks ever wait for each other.
test-mpi: $(READY)
	MPIEXEC_TIMEOUT=1800 $(BIN)/mpirun -n $(RANKS) $(BIN)/pytest -q -p no:cacheprovider $(MPI_TESTS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
