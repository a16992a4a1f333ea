# tasks.py does the work, so that a machine without make has the same commands.
PYTHON ?= python3

.PHONY: demo check test test-system lint docs bench

demo check test test-system lint docs bench:
	@$(PYTHON) tasks.py $@ $(ARGS)

.venv/with-%: pyproject.toml constraints.txt
	@$(PYTHON) tasks.py install $*
