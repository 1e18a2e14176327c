#!/usr/bin/env bash
# Runs Python with the packages that the cross-checks and the speed baseline need, installing them once.
set -euo pipefail
environment=$(cd "$(dirname "$0")/.." && pwd)/target/python
if [ ! -e "$environment/ready-2" ]; then
    python3 -m venv "$environment"
    "$environment/bin/pip" install --quiet --disable-pip-version-check numpy scipy sigmf ruff >&2
    touch "$environment/ready-2"
fi
exec "$environment/bin/python" -B "$@"
