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
    timeout-minutes: 120
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-go@v5
        with: {go-version-file: e2e/cluster/tools/go.mod, cache: false}
      - uses: actions/setup-python@v5
        with: {python-version: "3.11"}
      - uses: mamba-org/setup-micromamba@v2
        with: {init-shell: none}
      - run: |
          rustup default 1.95 && rustup component add clippy rustfmt
          sudo -E env "PATH=$PATH" e2e/test ${{ matrix.options }}

  image:
    needs: check
    strategy:
      matrix:
        include:
          - {runner: ubuntu-24.04, arch: amd64}
          - {runner: ubuntu-24.04-arm, arch: arm64}
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 90
    env:
      ARCH: ${{ matrix.arch }}
    steps:
      - uses: actions/checkout@v4
      - run: docker login "${REGISTRY%%/*}" --username "$REGISTRY_USER" --password-stdin <<<"$PASSWORD"
        env:
          PASSWORD: ${{ secrets.REGISTRY_PASSWORD }}
      - run: |
          image=$REGISTRY/datacache:${GITHUB_REF_NAME#v}-$ARCH
          docker build --tag "$image" . && docker push "$image"
          docker cp "$(docker create "$image"):/usr/local/bin/kubectl-datacache" "kubectl-datacache-linux-$ARCH"
      - uses: actions/upload-artifact@v4
        with: {name: "plugin-${{ matrix.arch }}", path: "kubectl-datacache-linux-*"}

  publish:
    needs: image
    runs-on: ubuntu-24.04
    timeout-minutes: 15
    permissions:
      contents: write
    steps:
      - uses: actions/checkout@v4
      - uses: azure/setup-helm@v4
      - uses: actions/download-artifact@v4
        with: {path: dist, merge-multiple: true}
      - run: |
          docker login "${REGISTRY%%/*}" --username "$REGISTRY_USER" --password-stdin <<<"$PASSWORD"
          helm registry login "${REGISTRY%%/*}" --username "$REGISTRY_USER" --password-stdin <<<"$PASSWORD"
        env:
          PASSWORD: ${{ secrets.REGISTRY_PASSWORD }}
      - run: |
          version=${GITHUB_REF_NAME#v}
          charts/package "$REGISTRY/datacache" "$version" dist
          docker buildx imagetools create --tag "$REGISTRY/datacache:$version" "$REGISTRY/datacache:$version"-{amd64,arm64}
          helm push "dist/datacache-$version.tgz" "oci://$REGISTRY/charts"
          gh release create "$GITHUB_REF_NAME" --generate-notes dist/*
        env:
          GH_TOKEN: ${{ github.token }}
