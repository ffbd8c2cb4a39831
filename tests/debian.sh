# Installs Debian packages for the tests and benchmarks. Source it.

install_packages() {
  as_root=$([ "$(id -u)" = 0 ] || echo sudo)
  $as_root apt-get update -qq >&2
  $as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@" >&2
}

need_postgresql() {
  ls /usr/lib/postgresql/*/bin/initdb >/dev/null 2>&1 || install_packages postgresql
}

need_mariadb() {
  [ -x /usr/sbin/mariadbd ] || install_packages mariadb-server
}

need_pgbouncer() {
  [ -x /usr/sbin/pgbouncer ] || install_packages pgbouncer
}

need_etcd() {
  command -v etcd >/dev/null && command -v etcdctl >/dev/null || install_packages etcd-server etcd-client
}

need_chromium() {
  command -v chromium >/dev/null && command -v curl >/dev/null || install_packages chromium curl fonts-dejavu-core
}
