# On a tag such as v0.1.0: runs every check, and publishes the image, the chart, a plain manifest and the kubectl plugin.
# It needs the repository's variable REGISTRY (a host and a path), and the secrets REGISTRY_USER and REGISTRY_PASSWORD.
name: release
on:
  push:
    tags: ["v*"]
permissions:
  contents: read
defaults:
  run:
    shell: bash
env:
  REGISTRY: ${{ vars.REGISTRY }}
  REGISTRY_USER: ${{ secrets.REGISTRY_USER }}

jobs:
  check:
    strategy:
      matrix:
        options: [--all, --wide --all]
    runs-on: ubuntu-24.04
    timeout-minutes: 240
    steps:
      # The test of an upgrade builds the last release from the history.
      - uses: actions/checkout@v4
        with: {fetch-depth: 0}
      - uses: actions/setup-go@v5
        with: {go-version-file: e2e/cluster/tools/go.mod, cache: false}
      - uses: actions/setup-python@v5
        with: {python-version: "3.11"}
      - uses: mamba-org/setup-micromamba@v2
        with: {init-shell: none}
      - run: |
          rustup default 1.95 && rustup component add clippy rustfmt
          sudo -E env "PATH=$PATH" e2e/test ${{ matrix.options }}

  publish:
    needs: check
    # The plugin needs the C library of the system that built it, or a later one.
    runs-on: ubuntu-22.04
    timeout-minutes: 120
    permissions:
      contents: write
    steps:
      - uses: actions/checkout@v4
      - uses: azure/setup-helm@v4
      - run: |
          rustup default 1.95
          sudo sed -i 's/^deb /deb [arch=amd64] /' /etc/apt/sources.list
          for suite in jammy jammy-updates jammy-security; do
            echo "deb [arch=arm64] http://ports.ubuntu.com/ubuntu-ports $suite main" | sudo tee -a /etc/apt/sources.list
          done
          sudo dpkg --add-architecture arm64 && sudo apt-get update
          sudo apt-get install -y gcc-aarch64-linux-gnu libc6-dev-arm64-cross libgssapi-krb5-2:{amd64,arm64} skopeo
      - run: |
          skopeo login "${REGISTRY%%/*}" --username "$REGISTRY_USER" --password-stdin <<<"$PASSWORD"
          helm registry login "${REGISTRY%%/*}" --username "$REGISTRY_USER" --password-stdin <<<"$PASSWORD"
        env:
          PASSWORD: ${{ secrets.REGISTRY_PASSWORD }}
      - run: |
          version=${GITHUB_REF_NAME#v}
          mkdir dist
          charts/package "$REGISTRY/datacache" "$version" dist
          charts/image --push "$REGISTRY/datacache:$version"
          cp target/release/kubectl-datacache dist/kubectl-datacache-linux-amd64
          cp target/aarch64-unknown-linux-gnu/release/kubectl-datacache dist/kubectl-datacache-linux-arm64
          helm push "dist/datacache-$version.tgz" "oci://$REGISTRY/charts"
          gh release create "$GITHUB_REF_NAME" --generate-notes dist/*
        env:
          GH_TOKEN: ${{ github.token }}
