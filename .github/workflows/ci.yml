name: CI

on:
  push:
    branches: [main]
  pull_request:
  workflow_call:

permissions:
  contents: read

jobs:
  test:
    # A hosted runner has no GPU, so the kernels are compiled and checked, and the log says that they did not run.
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    container:
      image: rust:1.95-bookworm
      # The caches take about 25 GB, and this disk is the larger one.
      volumes: ["/mnt/cache:/cache"]
      options: --shm-size 1g
    env:
      XDG_CACHE_HOME: /cache
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none
      - name: Let root use git in the runner's checkout
        run: git config --global --add safe.directory "$GITHUB_WORKSPACE"
      - run: rustup component add clippy rustfmt
      - run: .ci/run
