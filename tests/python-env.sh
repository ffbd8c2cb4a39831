# Puts a Python with the packages of tests/requirements.txt first on PATH. Source it from the project's root.
python_env="${XDG_CACHE_HOME:-$HOME/.cache}/xweir/python"
if ! cmp -s tests/requirements.txt "$python_env/requirements.txt"; then
  if ! python3 -c 'import ensurepip' 2>/dev/null; then
    as_root=$([ "$(id -u)" = 0 ] || echo sudo)
    $as_root apt-get update -qq
    $as_root apt-get install -y -qq python3-venv
  fi
  python3 -m venv "$python_env"
  "$python_env/bin/pip" install --quiet --disable-pip-version-check -r tests/requirements.txt
  cp tests/requirements.txt "$python_env/"
fi
export PATH="$python_env/bin:$PATH"
