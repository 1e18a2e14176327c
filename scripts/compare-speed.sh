#!/usr/bin/env bash
# Prints the table in docs/speed.md. It takes 3 GB of disk and an idle machine.
set -euo pipefail
cd "$(dirname "$0")/.."
target=${CARGO_TARGET_DIR:-target}
cargo build --release
scripts/python.sh benches/compare.py "$target/release/aircomp"
