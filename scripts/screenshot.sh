#!/bin/bash
# Makes docs/console.png, or the file given, from `aad demo`. It needs Go and Chromium.
# WAIT is how many seconds the demo runs first; the default fills the charts.
set -euo pipefail
top=$(cd "$(dirname "$0")/.." && pwd)
picture=$(realpath "${1:-$top/docs/console.png}")
work=$(mktemp -d)
demo=
trap '[ -z "$demo" ] || kill "$demo"; wait; rm -rf "$work"' EXIT

go -C "$top" build -buildvcs=false -o "$work/aad" ./cmd/aad
mkfifo "$work/address"
"$work/aad" demo >"$work/address" &
demo=$!
read -r address <"$work/address"
sleep "${WAIT:-600}"

flags=(
	--headless --disable-gpu --hide-scrollbars "--window-size=1280,930" --virtual-time-budget=5000
	--no-first-run --disable-background-networking --disable-component-update --disable-sync --disable-quic
	--no-proxy-server '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1' "--user-data-dir=$work/profile"
)
[ "$(id -u)" != 0 ] || flags+=(--no-sandbox) # Chromium's sandbox does not work for root
chromium "${flags[@]}" "--screenshot=$picture" "$address" 2>"$work/log" || {
	cat "$work/log" >&2
	exit 1
}
echo "Wrote $picture"
