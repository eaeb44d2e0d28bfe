# A tag such as v0.2.0 publishes a release. The steps are in deploy/release.
name: release
on:
  push:
    tags: ["v*"]
permissions:
  contents: read
jobs:
  build:
    strategy:
      matrix:
        runner: [ubuntu-24.04, ubuntu-24.04-arm]
    runs-on: ${{ matrix.runner }}
    steps:
      - uses: actions/checkout@v6
      - run: rustup default 1.95 && sudo apt-get update -qq && sudo apt-get install -y -qq buildah
      - run: deploy/release check "$GITHUB_REF_NAME"
      - run: deploy/release wheel
      - run: sudo deploy/release image
      - uses: actions/upload-artifact@v7
        with: {name: "${{ matrix.runner }}", path: dist}

  publish:
    needs: build
    runs-on: ubuntu-24.04
    permissions:
      contents: write
      packages: write
    steps:
      - uses: actions/checkout@v6
      - uses: azure/setup-helm@v5
      - uses: actions/download-artifact@v8
        with: {path: dist, merge-multiple: true}
      - env:
          GH_TOKEN: ${{ secrets.GITHUB_TOKEN }}
        run: |
          registry=ghcr.io/${GITHUB_REPOSITORY_OWNER,,}
          buildah login --username "$GITHUB_ACTOR" --password-stdin ghcr.io <<<"$GH_TOKEN"
          helm registry login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$GH_TOKEN"
          deploy/release chart "$registry"
          deploy/release checksums
          deploy/release publish "$registry"
