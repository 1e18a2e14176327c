#!/usr/bin/env bash
# Rehearses a whole experiment on the virtual radio: a server and its devices, each a process of its own.
# Usage: rehearse.sh [DEVICES] [ROUNDS] [further flags for `aircomp serve`, such as --json]
# docs/virtual-radio.md describes SERVER_HW, DEVICE_HW and the other variables.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)

if [ -z "${REHEARSAL_FOLDER:-}" ]; then
    if [ -z "${AIRCOMP:-}" ]; then
        cargo build --release --features soapy --manifest-path "$here/../Cargo.toml"
        export AIRCOMP=${CARGO_TARGET_DIR:-$here/../target}/release/aircomp
    fi
    REHEARSAL_FOLDER=$(mktemp -d)
    export REHEARSAL_FOLDER
    trap 'rm -rf "$REHEARSAL_FOLDER"' EXIT
    "$here/build.sh" "$REHEARSAL_FOLDER"
    # SoapyRemote searches the network when it loads, so the rehearsal gets none.
    unshare --map-root-user --net "$0" "$@"
    exit
fi

counts=()
while [ ${#counts[@]} -lt 2 ] && [[ ${1:-} =~ ^[0-9]+$ ]]; do
    counts+=("$1")
    shift
done
devices=${counts[0]:-5} rounds=${counts[1]:-20}
# The devices share the server's rate and the form of its output, and their rows have its length.
shared=() columns=3 is_json=false previous=
for word in "$@"; do
    case "$previous $word" in
    "--sample-rate "* | *" --sample-rate="*) shared+=(--sample-rate "${word#*=}") ;;
    "--dimension "* | *" --dimension="*) columns=${word#*=} ;;
    *" --json") is_json=true ;;
    esac
    previous=$word
done
[[ " $* " == *" --dimension"* ]] || set -- --dimension "$columns" "$@"

work=$(mktemp -d "$REHEARSAL_FOLDER/run.XXXXXX")
# With another root, no installed driver is loaded, so no real radio can be opened.
export SOAPY_SDR_ROOT=$work SOAPY_SDR_PLUGIN_PATH=$REHEARSAL_FOLDER VIRTUAL_RADIO_AIR=$work/air
children=()
trap 'kill "${children[@]}" 2>/dev/null || true; wait' EXIT

# Prints entry $2, counted from 1, of the comma-separated list $1, which repeats.
dealt() {
    local entries
    IFS=, read -ra entries <<<"$1"
    echo "${entries[($2 - 1) % ${#entries[@]}]}"
}

# Prints the set-up $1 with its frequency and gain switched on, and any far host on loopback.
setup() {
    if [ -f "$1" ]; then cat "$1"; else "$AIRCOMP" configs "$1"; fi |
        sed -E 's/^# (frequency|gain) =/\1 =/; s|tcp://[0-9.]+:|tcp://127.0.0.1:|'
}

# Prints the virtual radio's arguments for process $1, followed by $2.
radio_args() {
    echo "${SEED:+seed=$((SEED * 100 + $1)),}${VIRTUAL_RADIO_ARGS:-},${2:-}"
}

# Waits until the last process started has written $1 to the log $2.
await() {
    until grep -qs "$1" "$2"; do
        kill -0 $! 2>/dev/null || { cat "$2" >&2; exit 1; }
        sleep 0.05
    done
}

setup "${SERVER_HW:-virtual-server}" >"$work/server.toml"
if grep -q driver=remote "$work/server.toml"; then
    ip link set lo up
    SOAPY_SDR_PLUGIN_PATH+=:$(echo "$(pkg-config --variable=libdir SoapySDR)"/SoapySDR/modules*/libremoteSupport.so)
    export DBUS_SYSTEM_BUS_ADDRESS=unix:path=$work/bus
    dbus-daemon --session --nofork --address="$DBUS_SYSTEM_BUS_ADDRESS" --print-address >"$work/bus.log" 2>&1 &
    children+=($!)
    await unix "$work/bus.log"
    VIRTUAL_RADIO_ARGS=$(radio_args 99) stdbuf -oL SoapySDRServer --bind=127.0.0.1:55132 >"$work/remote.log" 2>&1 &
    children+=($!)
    await "Server bound" "$work/remote.log"
fi

for device in $(seq "$devices"); do
    awk -v seed="$((${SEED:-0} * 100 + device))" -v rounds="$rounds" -v columns="$columns" 'BEGIN {
        srand(seed); rand()
        while (rounds--) for (column = 1; column <= columns; column++) printf "%.4f%s", rand(), column < columns ? "," : "\n"
    }' >"$work/values$device.csv"
    {
        [ -z "${POWER_CONTROL:-}" ] || echo "power_control = true"
        setup "$(dealt "${DEVICE_HW:-virtual-device}" "$device")"
    } >"$work/device$device.toml"
    own=${PATH_LOSS_DB:+path_loss_db=$(dealt "$PATH_LOSS_DB" "$device")}
    [ "$device" != 1 ] || own+=,${DEVICE_FAULT:-}
    VIRTUAL_RADIO_ARGS=$(radio_args "$device" "$own") "$AIRCOMP" transmit --hw "$work/device$device.toml" \
        --values "$work/values$device.csv" "${shared[@]}" >"$work/device$device.log" 2>&1 &
    children+=($!)
    await listening "$work/device$device.log"
done

VIRTUAL_RADIO_ARGS=$(radio_args 0 "${SERVER_FAULT:-}") "$AIRCOMP" serve --hw "$work/server.toml" \
    --devices "$devices" --rounds "$rounds" "$@" | tee "$work/results"

# With --json, standard output holds the server's lines and nothing else.
if $is_json; then exec >&2; fi
for device in $(seq "$devices"); do
    grep -E '^(warning|error)|too late|slipped in|missed its' "$work/device$device.log" | sed "s/^/device $device: /" || true
done
awk -v devices="$devices" -v results="$work/results" -f "$here/score.awk" "$work"/values*.csv "$work/results"
