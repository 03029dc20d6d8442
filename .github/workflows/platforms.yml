# What can differ between operating systems. .ci/run has the whole suite, on Linux.
name: Platforms

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  test:
    name: ${{ matrix.os }}, Python ${{ matrix.python }}
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, windows-latest, macos-latest, macos-15-intel]
        # PyMC 5 and ArviZ 0, and then PyMC 6 and ArviZ 1.
        python: ["3.11", "3.13"]
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          cache: pip
      - name: Install as a user does
        run: python -m pip install .
      - name: Run the demo
        run: bayes-gform run bone_marrow --out results
      - name: Install the tests' tools
        run: python -m pip install -e ".[test]"
      - name: Test files, processes, compiled code and the commands
        run: >-
          python -m pytest -q
          tests/cohort/reading
          tests/results
          tests/runtime
          tests/inference/test_native.py
          tests/diagnostics/test_arviz_rows.py
          tests/test_cli.py
          tests/test_faults.py
      - name: Sample with PyMC from a script that has no main guard
        run: python -m tests.unguarded_script
