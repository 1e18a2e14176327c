#!/usr/bin/env bash
# Rehearses a whole experiment on the virtual radio: a server and its devices, each a process of its own.
# Usage: rehearse.sh [DEVICES] [ROUNDS] [further flags for `aircomp serve`]
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
devices=${1:-5} rounds=${2:-20}

if [ -z "${REHEARSAL_FOLDER:-}" ]; then
    if [ -z "${AIRCOMP:-}" ]; then
        cargo build --release --features soapy --manifest-path "$here/../Cargo.toml"
        export AIRCOMP=${CARGO_TARGET_DIR:-$here/../target}/release/aircomp
    fi
    REHEARSAL_FOLDER=$(mktemp -d)
    export REHEARSAL_FOLDER
    trap 'rm -rf "$REHEARSAL_FOLDER"' EXIT
    "$here/build.sh" "$REHEARSAL_FOLDER"
    # Other SoapySDR modules search the network when they load, so the rehearsal gets none.
    unshare --map-root-user --net "$0" "$@"
    exit
fi

work=$REHEARSAL_FOLDER
export SOAPY_SDR_PLUGIN_PATH=$work VIRTUAL_RADIO_AIR=$work/air
children=()
trap 'kill "${children[@]}" 2>/dev/null || true; wait' EXIT
for device in $(seq "$devices"); do
    awk -v seed="$device" -v rounds="$rounds" \
        'BEGIN { srand(seed); while (rounds--) printf "%.4f,%.4f,%.4f\n", rand(), rand(), rand() }' >"$work/values$device.csv"
    "$AIRCOMP" transmit --hw virtual-device --values "$work/values$device.csv" --devices "$devices" >"$work/device$device.log" 2>&1 &
    children+=($!)
    # With every device listening before the first beacon, row n goes into round n.
    until grep -qs listening "$work/device$device.log"; do
        kill -0 $! 2>/dev/null || { cat "$work/device$device.log" >&2; exit 1; }
        sleep 0.05
    done
done

"$AIRCOMP" serve --hw virtual-server --devices "$devices" --dimension 3 --rounds "$rounds" "${@:3}"
echo "The true means of the first rounds:"
awk -F, -v devices="$devices" '
    FNR <= 5 { last = FNR; for (column = 1; column <= 3; column++) mean[FNR, column] += $column / devices }
    END { for (row = 1; row <= last; row++) printf "%5d%42.4f %8.4f %8.4f\n", row - 1, mean[row, 1], mean[row, 2], mean[row, 3] }
' "$work"/values*.csv
