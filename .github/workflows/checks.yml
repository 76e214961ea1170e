name: checks

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "17 4 * * 1" # A new JAX may come with no commit of ours.

permissions:
  contents: read

jobs:
  everything:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        include: # All the tests on JAX 0.10, and on the newest.
          - { python: "3.11", other: "3.13" }
          - { python: "3.13", other: "3.11" }
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with:
          # The last is the default. The lowest versions need 3.11, and JAX from 0.11 on a newer Python.
          python-version: |
            ${{ matrix.other }}
            ${{ matrix.python }}
      - run: bash .ci/run

  core-on-the-newest-jax:
    runs-on: ${{ matrix.system }}
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        system: [ubuntu-latest, macos-latest, windows-latest]
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with:
          python-version: "3.13"
          cache: pip
      - run: python -m pip install --upgrade jax -e ".[test]"
      - run: hoopejax --help
      - run: pytest -n auto -m "core and not slow"
