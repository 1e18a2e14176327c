#!/usr/bin/env bash
# Prints the table in docs/speed.md. It takes a few minutes, 3 GB of disk and an idle machine.
set -euo pipefail
cd "$(dirname "$0")/.."
cargo build --release
scripts/python.sh benches/compare.py "${CARGO_TARGET_DIR:-target}/release/aircomp"
