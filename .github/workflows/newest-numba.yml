name: Newest numba

# The kernels and their cache use parts of numba that it does not promise to keep.
on:
  schedule:
    - cron: "0 5 * * 1"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  kernels:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.x"
      - run: python -m pip install --editable ".[test]"
      - run: python -m pip install --upgrade --pre numba
      - run: python -m pytest -m "" tests/estimators tests/runtime
