#!/usr/bin/env bash
# Installs what the tests need, on Debian or Ubuntu, and runs every check.
set -euo pipefail
cd "$(dirname "$0")/.."

# No vendor's module is installed: they search the network when they load.
packages=(libsoapysdr-dev soapyremote-server soapysdr-module-remote dbus-daemon iproute2 g++ pkg-config
    clang-tidy shellcheck chromium chromium-driver gnuradio python3-torch dataset-fashion-mnist)
python3 -c 'import ensurepip' 2>/dev/null || packages+=(python3-venv)
if ! dpkg -s "${packages[@]}" >/dev/null 2>&1; then
    as_root=()
    [ "$(id -u)" = 0 ] || as_root=(sudo)
    "${as_root[@]}" apt-get update -qq
    # The server's package would otherwise start it, listening on every interface.
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive SYSTEMD_OFFLINE=1 RUNLEVEL=1 \
        apt-get install -y -qq --no-install-recommends "${packages[@]}"
fi
# Both mostly wait for the network.
scripts/python.sh -c '' &
cargo fetch --locked
wait $!

# From here on there is no network, since SoapySDR may be loaded.
offline() { unshare --map-root-user --net sh -c 'ip link set lo up && exec "$@"' - "$@"; }
export CARGO_NET_OFFLINE=true CARGO_INCREMENTAL=0
target=${CARGO_TARGET_DIR:-target}

scripts/python.sh -m ruff check --no-cache tests/first_steps.py tests/paper_vectors.py tests/transmitter_v3.py python
scripts/python.sh -m mypy --cache-dir "$target/mypy" python/aircomp python/examples tests/first_steps.py
shellcheck virtual-radio/rehearse.sh
clang-tidy --quiet virtual-radio/radio.cpp -- -std=c++17
cargo fmt --all --check
cargo check
cargo check --all-features
cargo clippy --workspace --all-targets -- --deny warnings
cargo clippy --workspace --all-targets --all-features -- --deny warnings
RUSTDOCFLAGS='--deny warnings' cargo doc --no-deps --all-features

offline cargo test --all-features
for example in examples/*.rs; do
    offline "$target/debug/examples/$(basename "$example" .rs)"
done
offline scripts/python.sh tests/cross_check.py "$target/debug/aircomp"
AIRCOMP=$target/debug/aircomp virtual-radio/rehearse.sh 3 5

# The package is installed as a user would install it, but with the tests' profile.
MATURIN_PEP517_ARGS="--features soapy,reuse-test-build --profile dev" offline scripts/python.sh -m pip install --quiet \
    --disable-pip-version-check --no-build-isolation --no-deps --force-reinstall .
AIRCOMP=$target/debug/aircomp offline scripts/python.sh -m pytest -q -p no:cacheprovider python/tests
offline scripts/python.sh tests/first_steps.py "$target/debug/aircomp"
