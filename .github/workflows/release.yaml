# A tag such as v0.1.0 publishes the image and the chart to the repository owner's packages.
name: release
on:
  push:
    tags: ["v*"]
permissions:
  contents: read
  packages: write
jobs:
  publish:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
      - uses: azure/setup-helm@v4
      - name: Publish
        env:
          TOKEN: ${{ secrets.GITHUB_TOKEN }}
        run: |
          version=${GITHUB_REF_NAME#v} packages=ghcr.io/${GITHUB_REPOSITORY_OWNER,,}
          grep -qx "version = \"$version\"" Cargo.toml
          grep -qx "appVersion: $version" charts/lockstep/Chart.yaml
          docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$TOKEN"
          helm registry login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$TOKEN"
          docker build -f deploy/Dockerfile -t "$packages/lockstep:$version" .
          docker push "$packages/lockstep:$version"
          sed -i "s|repository: lockstep|repository: $packages/lockstep|" charts/lockstep/values.yaml
          helm package charts/lockstep
          helm push lockstep-*.tgz "oci://$packages/charts"
