#!/bin/sh
# Install the pinned peers into .peers/ at the repository's root. Does nothing if they are there.
# Needs Python 3.12 or 3.13 ($PYTHON, else found on PATH or in pyenv), Node 20 or later, and npm.
set -eu
here=$(cd "$(dirname "$0")" && pwd)
peers=$(cd "$here/../.." && pwd)/.peers
mkdir -p "$peers"

find_python() {
  for python in "${PYTHON:-}" python3.13 python3.12 python3 \
    "$(pyenv root 2>/dev/null || true)"/versions/3.1[23].*/bin/python; do
    if "$python" -c 'import sys; sys.exit(sys.version_info[:2] not in ((3, 12), (3, 13)))' \
      2>/dev/null; then
      return
    fi
  done
  echo "setup.sh: the Python peers need Python 3.12 or 3.13; set PYTHON to one" >&2
  exit 1
}

# Each half copies its pins last, so an install that was cut short is done again.
if ! cmp -s "$here/requirements.txt" "$peers/venv/requirements.txt"; then
  find_python
  "$python" -m venv --clear "$peers/venv"
  "$peers/venv/bin/pip" install --quiet --disable-pip-version-check --only-binary :all: \
    --requirement "$here/requirements.txt"
  cp "$here/requirements.txt" "$peers/venv/"
fi

if ! cmp -s "$here/package.json" "$peers/node_modules/.pins.json"; then
  command -v npm >/dev/null || { echo "setup.sh: the Node peer needs Node 20 and npm" >&2; exit 1; }
  cp "$here/package.json" "$peers/"
  # No scripts: HTTP/2 is pure JavaScript, and only the HTTP/3 add-on has anything to build.
  npm install --prefix "$peers" --loglevel error --ignore-scripts --no-audit --no-fund \
    --no-package-lock
  cp "$here/package.json" "$peers/node_modules/.pins.json"
fi
