# Sourced by e2e/test: the slow suites of `e2e/test --wide`.
#
# To add a suite, put its name in `wide_suites`, mark its tests with `@pytest.mark.wide(suite="NAME")`, and write:
#   NAME_about  prints what the suite tests, in a few words.
#   NAME_lacks  prints what this machine lacks and the suite cannot install.
#   NAME_run    installs the rest, and runs the tests. It has a subshell of its own, in the repository's root.
wide_suites=(minio hdfs engines trino spark formats metastore tpcds drivers sdks oldest networks upgrade large image packages)
# The last release, which an upgrade is tested from.
released_commit=c1dcfe3

minio_about() { echo "the clients, hosts and reads with MinIO as the origin"; }
minio_lacks() { lacks_programs micromamba apt-get; }
minio_run() {
  install_minio
  unpack_debian_programs
  [ -n "${DATACACHE_BINARIES:-}" ] || build_for_tests
  cd e2e
  # MinIO takes a client's own encryption key only over TLS.
  ORIGIN=minio pytest -q -m "not wide or wide(suite='minio')" -k "not sse_c" \
    tests/test_{clients,hosts,reads,uploads,listings,overwrites,write_through,warm_up,minio}.py
}

hdfs_about() { echo "HDFS with Kerberos and two NameNodes, through a failover"; }
hdfs_lacks() { java_lacks; can_install_debian_packages || echo "root and apt-get"; }
hdfs_run() {
  install_debian_packages libgssapi-krb5-2
  run_tests_of_suite hdfs
}

engines_about() { echo "ClickHouse, s5cmd, s3fs with pandas, and object_store read and write"; }
engines_lacks() { lacks_programs micromamba; }
engines_run() {
  install_conda_package s5cmd=2.3.0
  install_requirements venv-engines e2e/scripts/requirements-engines.txt
  run_tests_of_suite engines
}

trino_about() { echo "Trino reads and writes Hive and Iceberg tables"; }
trino_lacks() { lacks_programs micromamba; }
trino_run() {
  install_trino
  run_tests_of_suite trino
}

spark_about() { echo "Spark reads and writes through Hadoop's S3A"; }
spark_lacks() { has_java_and_maven || can_install_debian_packages || echo "Java 17 and Maven"; }
spark_run() {
  has_java_and_maven || install_debian_packages default-jre-headless maven
  run_tests_of_suite spark
}

formats_about() { echo "warm-ups of Hudi, Paimon, Delta and Iceberg tables that Spark writes and reads"; }
formats_lacks() { java_lacks; }
formats_run() { run_tests_of_suite formats; }

metastore_about() { echo "tables that a Hive metastore names, on HDFS"; }
metastore_lacks() { java_lacks; }
metastore_run() { run_tests_of_suite metastore; }

tpcds_about() { echo "the query cache gives DuckDB's answers to TPC-DS, off, cold and warm"; }
tpcds_lacks() { :; }
tpcds_run() { run_tests_of_suite tpcds; }

drivers_about() { echo "psql, the JDBC driver and pgx use the PostgreSQL port"; }
drivers_lacks() { java_lacks; lacks_programs go javac micromamba; }
drivers_run() {
  install_conda_package postgresql=18
  PATH=$DATACACHE_CACHE/conda/postgresql/bin:$PATH
  run_tests_of_suite drivers
}

sdks_about() { echo "a pod with only envFrom reads with AWS's SDKs for Java, Go and JavaScript"; }
sdks_lacks() { cluster_lacks; lacks_programs javac mvn node npm; }
sdks_run() {
  e2e/cluster/build
  e2e/sdks/build "$DATACACHE_CACHE/sdks"
  run_tests_of_suite sdks cluster/run
}

oldest_about() { echo "the cluster tests on Kubernetes 1.30"; }
oldest_lacks() { cluster_lacks; lacks_programs micromamba; }
oldest_run() {
  use_oldest_kubernetes
  run_on_cluster -m "cluster and (not wide or wide(suite='oldest'))"
}

networks_about() { echo "routing and sharing with IPv6 alone and with both families, in another DNS domain"; }
networks_lacks() { cluster_lacks; }
networks_run() {
  for families in 6 "4 6"; do
    FAMILIES=$families CLUSTER_DOMAIN=corp.example run_on_cluster -m "not wide" \
      tests/cluster/test_{routing,sdks}.py tests/cluster/test_groups.py::test_a_new_group_is_warmed_from_another_and_follows_its_writes
  done
}

upgrade_about() { echo "the last release is upgraded under load"; }
upgrade_lacks() {
  cluster_lacks
  git cat-file -e "$released_commit" 2>/dev/null || echo "the commit $released_commit"
}
upgrade_run() {
  export RELEASED=$DATACACHE_CACHE/released
  rm -rf "$RELEASED/source" && mkdir -p "$RELEASED/source"
  git archive "$released_commit" | tar -x -C "$RELEASED/source"
  (cd "$RELEASED/source" && CARGO_TARGET_DIR=$RELEASED/target cargo build --locked -p datacache-agent -p datacache-operator)
  # The image must have a query program. This test does not run it, and it would double the build.
  cp "$RELEASED/target/debug/datacache-"{operator,query}
  run_on_cluster -m "wide(suite='upgrade')"
}

large_about() { echo "the operator stays within its memory with 1,000 agents"; }
large_lacks() { oldest_lacks; }
large_run() {
  # There the operator has stand-ins to keep too.
  use_oldest_kubernetes
  run_on_cluster -m "wide(suite='large')"
}

image_about() { echo "charts/image builds and pushes both architectures, and each serves a read"; }
image_lacks() {
  can_install_debian_packages || echo "root and apt-get"
  [ "$(uname -m)" = x86_64 ] || echo amd64
}
image_run() {
  dpkg --add-architecture arm64
  install_debian_packages gcc-aarch64-linux-gnu libc6-dev-arm64-cross libgssapi-krb5-2:{amd64,arm64} qemu-user skopeo
  unpack_debian_programs
  export IMAGE_TARGET_DIR=$DATACACHE_CACHE/image
  run_tests_of_suite image
}

# This is slow because cargo install builds each program's dependencies again. It installs the last commit.
packages_about() { echo "the programs from cargo install --git, and the packaged chart, run the main job"; }
packages_lacks() { cluster_lacks; }
packages_run() {
  e2e/cluster/build
  checkout=$PWD
  root=$(mktemp -d)
  trap 'rm -r "$root"' EXIT
  cd "$root"
  # CARGO_INSTALL_OPTIONS=--debug makes it quicker.
  cargo install --locked --root . --git "file://$checkout" ${CARGO_INSTALL_OPTIONS:-} datacache-{agent,operator,query}
  cd "$checkout/e2e"
  DATACACHE_BINARIES=$root/bin cluster/run pytest -q -k 'packaged_chart or duckdb_runs_tpch' -m cluster
}

# Prints what the stores of e2e/tests/origins need and this machine lacks.
stores_lacks() { java_lacks; lacks_programs micromamba node npm; }

lacks_programs() {
  local program
  for program in "$@"; do command -v "$program" >/dev/null || echo "$program"; done
}

java_lacks() { has_java_and_maven || echo "Java 17 and Maven"; }

has_java_and_maven() {
  local major
  major=$(java -version 2>&1 | sed -nE 's/.* version "([0-9]+).*/\1/p') || return 1
  [ "${major:-0}" -ge 17 ] && command -v mvn >/dev/null
}

# Runs the tests that have the suite's marker, with the programs in DATACACHE_BINARIES or else with a debug build.
# Any further arguments are a command to run them under.
run_tests_of_suite() {
  [ -n "${DATACACHE_BINARIES:-}" ] || build_for_tests
  cd e2e
  "${@:2}" pytest -q -m "wide(suite='$1')"
}

use_oldest_kubernetes() {
  install_conda_package kubernetes-server=1.30.3
  # Its kube-proxy has nftables only behind a feature gate.
  export KUBERNETES_BIN=$DATACACHE_CACHE/conda/kubernetes-server/bin PROXY_MODE=iptables
}

# Runs pytest with these arguments beside a new cluster.
run_on_cluster() {
  e2e/cluster/build
  [ -n "${DATACACHE_BINARIES:-}" ] || build_for_tests
  (cd e2e && cluster/run pytest -q "$@")
}

is_wide_suite() { [[ $1 != *" "* && " ${wide_suites[*]} " == *" $1 "* ]]; }

# Runs every suite that is named, even after one has failed.
run_wide_suites() {
  local suite failed=()
  for suite in "$@"; do
    step "$suite: $("${suite}_about")"
    # Bash ignores `set -e` on the left of `||`, so the subshell stands alone.
    set +e
    (set -e; "${suite}_run")
    [ $? = 0 ] || failed+=("$suite")
    set -e
  done
  [ ${#failed[@]} = 0 ] || { echo "Failed: ${failed[*]}" >&2; return 1; }
}
