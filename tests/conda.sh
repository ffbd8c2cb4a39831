# Installs servers from conda-forge for the tests and benchmarks. Source it.

# Not in the home folder, since root runs the servers as other users.
installations=/var/tmp/xweir-servers-$(id -u)

# Takes the name of a folder below $installations, and then the packages.
install_from_conda() {
  local folder=$installations/$1
  [ ! -e "$folder/installed" ] || return 0
  command -v micromamba >/dev/null || { echo "the tests need micromamba on the path to install $1" >&2; exit 1; }
  rm -rf "$folder"
  micromamba create --yes --quiet --prefix "$folder" --channel conda-forge "${@:2}"
  touch "$folder/installed"
}

need_seaweedfs() {
  command -v weed >/dev/null || install_from_conda seaweedfs seaweedfs=4
}
