#!/usr/bin/env bash
# Installs a wheel with no extras, away from the checkout. Fails if the demo has to compile.
set -euo pipefail
wheel=$(realpath "${1:?usage: check_wheel.sh WHEEL}")

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
unset PYTHONPATH
python3 -m venv --without-pip venv
pip --python venv/bin/python install --quiet --disable-pip-version-check --no-compile "$wheel"

# Whatever is compiled lands in this cache.
mkdir cache
NUMBA_CACHE_DIR="$scratch/cache" venv/bin/fastinfl demo
if find cache -type f | grep .; then
    echo "The demo had to compile these kernels: the wheel lacks them." >&2
    exit 1
fi
