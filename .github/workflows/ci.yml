name: CI

on:
  push:
    branches: [main]
  pull_request:
  # An advisory can appear for code that has not changed.
  schedule:
    - cron: "17 4 * * 1"

permissions:
  contents: read

jobs:
  checks:
    if: github.event_name != 'schedule'
    runs-on: ubuntu-latest
    timeout-minutes: 90
    # The steps install Debian's packages, and some tests make network namespaces.
    container:
      image: rust:1.95-bookworm
      options: --privileged
    steps:
      - uses: actions/checkout@v4
      - run: rustup component add clippy rustfmt
      - run: .ci/run

  fallbacks:
    if: github.event_name != 'schedule'
    runs-on: ubuntu-latest
    timeout-minutes: 45
    container: rust:1.95-bookworm
    steps:
      - uses: actions/checkout@v4
      - run: apt-get update -q && apt-get install -qy procps
      - run: .ci/task portable

  # The scenarios take thousands of loopback addresses, which a Mac would each have to be given.
  macos:
    if: github.event_name != 'schedule'
    runs-on: macos-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - run: rustup toolchain install 1.95 --profile minimal && rustup default 1.95
      - run: cargo build --locked
      - name: Add the addresses, with the command that `up` prints
        timeout-minutes: 2
        run: eval "$(target/debug/ringcdn up 2>&1 | grep '^ *sudo ')"
      - name: Run the demo
        run: |
          target/debug/ringcdn up &
          curl --fail --location --retry 30 --retry-all-errors --retry-delay 1 http://127.0.0.1:7081/hello
          dig @127.0.0.1 -p 7053 www.cdn.test +short | grep 127.0.1.
          target/debug/ringcdn kill eu-1
          curl --fail --retry 10 --retry-all-errors http://127.0.1.1:7080/hello
          target/debug/ringcdn purge --all
          kill $!
          wait $!

  audit:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    container: rust:1.95-bookworm
    steps:
      - uses: actions/checkout@v4
      - run: .ci/task audit
