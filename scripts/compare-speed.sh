#!/usr/bin/env bash
# Prints the table in docs/speed.md. It takes about 20 minutes at first, 3 GB of disk and an idle machine.
set -euo pipefail
cd "$(dirname "$0")/.."
target=${CARGO_TARGET_DIR:-target}
first=$target/first-release
if [ ! -x "$first/aircomp" ]; then
    mkdir -p "$first/source"
    git archive 3a18cab | tar -x -C "$first/source"
    # Or Cargo would take it for a stray member of this workspace.
    echo '[workspace]' >>"$first/source/Cargo.toml"
    cargo build --release --locked --manifest-path "$first/source/Cargo.toml" --target-dir "$first/target"
    cp "$first/target/release/aircomp" "$first/"
fi
cargo build --release
scripts/python.sh benches/compare.py "$target/release/aircomp" "$first/aircomp"
