name: checks
on:
  push:
    branches: [main]
  pull_request:
permissions:
  contents: read
jobs:
  # Formatting, lints, and every test, in the suite's own Kubernetes.
  all:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v6
      - name: Run .ci/run
        run: |
          docker run --rm --privileged --cgroupns host -v "$PWD:/src" -v /var/tmp -w /src golang:1.26-bookworm bash -ec '
            curl -fsS https://sh.rustup.rs | sh -s -- -y --default-toolchain 1.95 && . ~/.cargo/env
            apt-get update -qq && apt-get install -y -qq procps python3-pip python3-venv
            git config --global safe.directory /src
            bash .ci/run'
      - uses: actions/upload-artifact@v7
        if: failure()
        with: {name: e2e-logs, path: target/e2e}

  # The real image on another Kubernetes.
  kind:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-go@v6
        with: {go-version-file: e2e/cluster/tools/go.mod, cache-dependency-path: e2e/cluster/tools/go.sum}
      - run: rustup default 1.95 && sudo apt-get update -qq && sudo apt-get install -y -qq ieee-data lua5.1
      - run: e2e/kind
      - uses: actions/upload-artifact@v7
        if: failure()
        with: {name: kind-logs, path: target/e2e}

  licences:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v6
      - uses: EmbarkStudios/cargo-deny-action@v2
        with: {command: check licenses sources bans}
