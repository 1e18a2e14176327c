#!/usr/bin/env bash
# Builds the virtual radio into the given folder, which is then what SOAPY_SDR_PLUGIN_PATH should name.
set -euo pipefail
folder=${1:?usage: build.sh FOLDER}
mkdir -p "$folder"
read -ra soapy <<<"$(pkg-config --cflags --libs SoapySDR)"
# It is renamed into place so that no process ever loads half of it.
draft=$(mktemp "$folder/draft.XXXXXX")
c++ -std=c++17 -O3 -ffp-contract=fast -fcx-limited-range -Wall -Wextra -Werror -fPIC -shared \
    "$(dirname "$0")/radio.cpp" -o "$draft" "${soapy[@]}"
mv "$draft" "$folder/libvirtualSupport.so"
