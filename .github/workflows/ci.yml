# This workflow has not been run on GitHub. The script that it calls is run on Debian 12.
name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-latest
    # .ci/run installs Debian's packages. Ubuntu's Chromium is a snap, so the job runs in a Debian image.
    container:
      image: python:3.11-bookworm
      options: --init
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # the check of installing from a git URL clones this checkout
      - uses: actions/setup-node@v4
        with:
          node-version: 22 # Debian's is too old for the linters of the console's page
      - name: Let git read a checkout that another user made
        run: git config --global --add safe.directory '*'
      - run: .ci/run
