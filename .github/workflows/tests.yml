name: tests

on: [push, pull_request]

permissions:
  contents: read

jobs:
  tests:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    defaults:
      run:
        shell: bash
    env:
      # With CI set, a skipped test fails the run. Here the public recordings are absent, so some must skip.
      CI: ""
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
          cache: pip
          cache-dependency-path: constraints.txt
      - name: Install
        run: python -m pip install --constraint constraints.txt --editable ".[dev]"
        env:
          IMPLANTLAB_SKIP_WEB: "1"
      - name: Build the dashboard
        working-directory: web
        run: npm ci --ignore-scripts --no-audit --no-fund && npm run build
      - name: Build the manual
        run: python -m manual
      - name: Install an OpenID provider
        working-directory: tests/provider
        run: npm ci --ignore-scripts --no-audit --no-fund
      - name: Install a browser
        run: python -m tests.browser.install
      - name: Check the types for this system
        run: python -m mypy
      - name: Test
        run: python -m pytest --numprocesses 3 --dist loadfile --no-loadscope-reorder
