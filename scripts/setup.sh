#!/bin/sh
# Makes .venv with the pinned dependencies. An argument names one more extra to install.
set -eu
cd "$(dirname "$0")/.."
extras="fenicsx${1:+,$1}"

fail() {
    echo "make setup: $*" >&2
    exit 1
}

# Forms are compiled against Python's headers, so a Python without them will not do.
usable() {
    "$1" -c 'import ensurepip, os, sys, sysconfig
sys.exit(sys.version_info < (3, 12) or not os.path.exists(sysconfig.get_path("include") + "/Python.h"))' \
        >/dev/null 2>&1
}

find_python() {
    for candidate in ${PYTHON:-} python3 python3.12 python3.13 python3.14 python \
        "${PYENV_ROOT:-${HOME:-}/.pyenv}"/versions/3.*/bin/python; do
        if usable "$candidate"; then
            echo "$candidate"
            return
        fi
    done
    if command -v uv >/dev/null 2>&1; then
        uv python find --system '>=3.12' >/dev/null 2>&1 || uv python install 3.12 >&2 || return 0
        for wanted in '>=3.12' 3.12; do
            candidate=$(uv python find --system "$wanted" 2>/dev/null) || continue
            if usable "$candidate"; then
                echo "$candidate"
                return
            fi
            uv python install 3.12 >&2 || return 0
        done
    fi
}

compiler=${CC:-gcc}
command -v "${compiler%% *}" >/dev/null 2>&1 ||
    fail "no C compiler was found, and FEniCSx compiles its forms. Install gcc (Debian, Ubuntu: apt-get install gcc libc6-dev)."

if ! usable .venv/bin/python; then
    python=$(find_python)
    [ -n "$python" ] || fail "no Python 3.12 or newer with venv and headers was found on the PATH, in pyenv or through uv." \
        "Install one (Debian 13, Ubuntu 24.04: apt-get install python3 python3-venv python3-dev), or install uv."
    echo "Making .venv with $("$python" --version)"
    "$python" -m venv --clear .venv
fi

stamp=".venv/installed-$extras"
wanted="$(pwd) $(cat pyproject.toml constraints.txt | cksum)"
if [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ]; then
    echo "Installing ale-heat[$extras]"
    # Modules are compiled when first imported, which is quicker than compiling them all here.
    # With setuptools' default way of editing, any folder named rom or problems would hide ours.
    .venv/bin/python -m pip install --quiet --no-compile --constraint constraints.txt \
        --config-settings editable_mode=compat --editable ".[$extras]" ||
        fail "the installation failed. The FEniCSx wheel needs Linux x86-64; docs/clusters.md has other ways."
    echo "$wanted" >"$stamp"
fi
