#!/bin/sh
# Makes .venv/pyfmi for the tests that run an FMU under PyFMI. Its only current builds are conda-forge's.
set -eu
cd "$(dirname "$0")/.."
folder="$(pwd)/.venv/pyfmi"
"$folder/bin/python" -c "import pyfmi" >/dev/null 2>&1 && exit 0
for tool in micromamba mamba conda; do
    if command -v "$tool" >/dev/null 2>&1; then
        echo "Installing PyFMI with $tool"
        rm -rf "$folder"
        exec "$tool" create --yes --quiet --prefix "$folder" --override-channels --channel conda-forge pyfmi
    fi
done
echo "There is no micromamba, mamba or conda to install PyFMI with, so its tests will be skipped." >&2
