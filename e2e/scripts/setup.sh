# Sourced by the commands in e2e: the environment, and the steps that install what they need.
# Everything that is built or downloaded goes under DATACACHE_CACHE, outside the checkout.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/../.."
export DATACACHE_CACHE=${DATACACHE_CACHE:-$HOME/.cache/datacache}
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$DATACACHE_CACHE/target}
export AWS_EC2_METADATA_DISABLED=true PYTHONPYCACHEPREFIX=$DATACACHE_CACHE/python
export PATH=$DATACACHE_CACHE/venv/bin:$DATACACHE_CACHE/tools/bin:$PATH

step() { printf '\n== %s (at %d s)\n' "$1" "$SECONDS"; }

build_binaries() { cargo build --release --locked --workspace; }

# The Python tests run what the Rust tests were built with. That saves a second build, and keeps the assertions in.
build_for_tests() {
  cargo build --locked --workspace --all-targets
  export DATACACHE_BINARIES=$CARGO_TARGET_DIR/debug
}

# Installs a file of requirements into an environment of that name.
install_requirements() {
  local venv=$DATACACHE_CACHE/$1
  cmp -s "$2" "$venv/requirements.txt" && return
  python3 -m venv "$venv"
  "$venv/bin/pip" install --quiet --no-compile --disable-pip-version-check -r "$2"
  cp "$2" "$venv/requirements.txt"
}

install_python_packages() { install_requirements venv e2e/scripts/requirements.txt; }

can_install_debian_packages() { [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null; }

install_debian_packages() {
  dpkg -s "$@" >/dev/null 2>&1 && return
  [ "$(id -u)" = 0 ] || { echo "install these first, or run as root: $*" >&2; return 1; }
  apt-get update -qq
  DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@" >/dev/null
}

# Into the cache, because installing Prometheus would start a service.
unpack_debian_packages() {
  local to=$DATACACHE_CACHE/debian
  [ "$(cat "$to/packages" 2>/dev/null)" != "$*" ] || return 0
  mkdir -p "$to"
  [ "$(id -u)" != 0 ] || apt-get update -qq
  (cd "$to" && apt-get download -qq -o APT::Sandbox::User=root "$@" && for each in *.deb; do dpkg -x "$each" . && rm "$each"; done)
  echo "$*" >"$to/packages"
}

unpack_debian_programs() { unpack_debian_packages prometheus lua5.1 nginx tinyproxy-bin docker-registry; }

# Installs NAME=VERSION from conda-forge into a directory of its own, and puts its programs last on the PATH.
install_conda_package() {
  local to=$DATACACHE_CACHE/conda/${1%%=*}
  if [ "$(cat "$to/package" 2>/dev/null)" != "$1" ]; then
    rm -rf "$to"
    micromamba create --quiet --yes --prefix "$to" --override-channels --channel conda-forge "$1"
    echo "$1" >"$to/package"
  fi
  export PATH=$PATH:$to/bin
}

install_minio() { install_conda_package minio-server=2025.01.20.14.49.07; }

install_trino() { install_conda_package trino-server=434; }

# Unoptimised, it builds in a third of the time.
install_cargo_deny() {
  cargo install --quiet --debug --locked --root "$DATACACHE_CACHE/tools" --config profile.dev.debug=false cargo-deny@0.22.2
}

# Prints what the local cluster needs and this machine lacks.
cluster_lacks() {
  [ "$(id -u)" = 0 ] || echo root
  command -v go >/dev/null || echo Go
  command -v apt-get >/dev/null || echo apt-get
}
