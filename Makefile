VENV := .venv
BIN := $(VENV)/bin
CONSTRAINTS := constraints.txt
EXTRAS := dask,dev,docs,notebooks
LAYERS := api inference models observations
SOURCES := $(sort $(shell find $(LAYERS) -name '*.py' -o -name '*.pyi'))
# A strict editable install links each file, so it is redone when the list of files changes.
LINKED := $(VENV)/linked-$(firstword $(shell echo $(SOURCES) | cksum))
READY := $(VENV)/kernels-current

export PIP_DISABLE_PIP_VERSION_CHECK := 1
export PYTHON
# Two workers fill two cores, and threads of linear algebra beside them would only spin.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist loadfile

.PHONY: demo test test-slow test-oldest notebooks docs lint bench study calibrate install clean

demo: $(LINKED)
	$(BIN)/pointgap demo build/demo.png

test: install
	$(PYTEST) -m 'not slow'

test-slow: install
	$(PYTEST) -m slow

# The quick tests, in an environment of its own with each dependency at its floor.
test-oldest: $(LINKED)
	$(BIN)/python scripts/oldest_constraints.py > build/oldest.txt
	NUMBA_CACHE_DIR=$(CURDIR)/build/oldest-kernels \
		$(MAKE) test VENV=build/oldest CONSTRAINTS=build/oldest.txt EXTRAS=dask,dev

notebooks: install
	$(BIN)/python scripts/run_notebooks.py

docs: $(LINKED)
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . build/site
	@echo 'Open build/site/docs/index.html'

lint: $(LINKED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p pointgap
	$(BIN)/lint-imports --no-logo

bench: install
	@echo '| Work | pointgap | Baseline | Ratio | Target |'
	@for name in renewal cox structural hawkes choosing answers totals nowcasts many fills files birth_death scale tricks; do $(BIN)/python benchmarks/$$name.py || exit 1; done

study: install
	$(BIN)/python benchmarks/simulation_study.py

calibrate: install
	$(BIN)/python benchmarks/calibration.py
	$(BIN)/python benchmarks/pooled_calibration.py
	$(BIN)/python benchmarks/structural_calibration.py
	$(BIN)/python benchmarks/structural_error.py
	$(BIN)/python benchmarks/event_calibration.py
	$(BIN)/python benchmarks/correlated.py
	$(BIN)/python benchmarks/likelihood_sweep.py
	$(BIN)/python benchmarks/mode_sweep.py
	$(BIN)/python benchmarks/cox_agreement.py
	$(BIN)/python benchmarks/strauss_recovery.py
	$(BIN)/python benchmarks/assessment.py
	$(BIN)/python benchmarks/false_alarms.py
	$(BIN)/python benchmarks/real_backtests.py
	$(BIN)/python benchmarks/choice_study.py
	$(BIN)/python benchmarks/scoreboard.py
	$(BIN)/python benchmarks/long_gaps.py
	$(BIN)/python benchmarks/answer_coverage.py
	$(BIN)/python benchmarks/forecasts.py
	$(BIN)/python benchmarks/aftershocks.py
	$(BIN)/python benchmarks/nowcasts.py 60

install: $(READY)

clean:
	rm -rf $(VENV) build *.egg-info

$(VENV)/pyvenv.cfg:
	@sh scripts/make-venv $(VENV)

$(LINKED): $(VENV)/pyvenv.cfg pyproject.toml $(CONSTRAINTS)
	$(BIN)/python -m pip install --quiet --no-compile -c $(CONSTRAINTS) -e '.[$(EXTRAS)]' --config-settings editable_mode=strict
	@rm -f $(VENV)/linked-*
	@touch $@

$(READY): $(LINKED) $(SOURCES)
	@echo 'Compiling the kernels, which takes a minute or two the first time'
	$(BIN)/python scripts/compile_kernels.py
	@touch $@
