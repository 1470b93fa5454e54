# Sourced by the other scripts. `use_environment NAME [EXTRAS]` makes a virtual environment in the checkout,
# installs the package into it unless that is already done, and puts it first on the PATH.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

use_environment() {
  local folder="$root/.venv-$1" extras="${2:-}" python="${PYTHON:-python3}"
  if ! cmp -s "$root/pyproject.toml" "$folder/installed.toml"; then
    if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
      echo "loudar-jax needs Python 3.11 or later. Set PYTHON to one." >&2
      exit 1
    fi
    echo "Installing into $folder (once; a minute or two)" >&2
    "$python" -m venv "$folder"
    (cd "$root" && "$folder/bin/python" -m pip install --quiet --disable-pip-version-check --editable ".$extras")
    cp "$root/pyproject.toml" "$folder/installed.toml"
  fi
  export PATH="$folder/bin:$PATH"
}
