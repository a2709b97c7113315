# The tests that need no real data, and an install as a user would make it, on each of the three systems.
name: tests

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  tests:
    strategy:
      fail-fast: false
      matrix:
        include:
          - {os: ubuntu-latest, python: "3.11"}
          - {os: windows-latest, python: "3.12"}
          - {os: macos-latest, python: "3.13"}
    runs-on: ${{ matrix.os }}
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: python -m pip install -e ".[test]" build
      - name: Sweep, fit and report from the wheel
        run: bash .ci/package python
      - name: Fit with each likelihood
        if: ${{ !cancelled() }}
        run: python .ci/each_likelihood.py
      - name: Quick tests, and those of workers
        if: ${{ !cancelled() }}
        env:
          PYTHONUTF8: "1"  # for the tests' own files; the steps above run with the system's encoding
        run: |
          python -m pytest -q -n auto --dist loadfile -m "not slow and not needs_shared"
          python -m pytest -q -m slow tests/workflows/test_sweeps.py tests/workflows/test_clusters.py

  lowest-versions:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0  # pip clones this checkout
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: make -j2 lint package-lowest
