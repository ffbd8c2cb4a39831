# Puts a Python with the packages of tests/requirements.txt first on PATH. Source it from the project's root.
source tests/debian.sh
python_env="${XDG_CACHE_HOME:-$HOME/.cache}/xweir/python"
if ! cmp -s tests/requirements.txt "$python_env/requirements.txt"; then
  python3 -c 'import ensurepip' 2>/dev/null || install_packages python3-venv
  python3 -m venv "$python_env"
  "$python_env/bin/pip" install --quiet --disable-pip-version-check -r tests/requirements.txt
  cp tests/requirements.txt "$python_env/"
fi
export PATH="$python_env/bin:$PATH"
