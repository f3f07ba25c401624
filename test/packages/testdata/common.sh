set -Eeuo pipefail
trap 'echo "failed at line $LINENO: $BASH_COMMAND" >&2' ERR

step() { echo "--- $* (at $SECONDS s)"; }

# says TEXT COMMAND... requires the command to succeed, and to print the text.
says() {
	local out
	out=$("${@:2}" 2>&1) && [[ $out == *"$1"* ]] || { echo "wanted '$1' from '${*:2}', and got: $out" >&2 && return 1; }
}

# soon COMMAND... repeats it until it succeeds, for two minutes at most.
soon() {
	local end=$((SECONDS + 120))
	until "$@" &>/dev/null; do
		((SECONDS < end)) || { "$@" && return || return 1; }
		sleep 0.5
	done
}

as() { setpriv --reuid "$1" --regid "$1" --init-groups "${@:2}"; }

enrol() {
	aad vehicle add "$1" 2>/dev/null | obud enroll "${@:2}" -
}

# found_fleet makes an authority and enrols this unit, as root and with no systemd.
found_fleet() {
	aad init --window 1h >/dev/null
	setpriv --reuid aad --regid aad --init-groups aad run 2>/tmp/aad.log &
	local pid=$!
	soon grep 'serving vehicles' /tmp/aad.log
	enrol car
	kill $pid
	wait $pid
	says '' test -z "$(find /var/lib/obud ! -user obud)$(find /var/lib/aad ! -user aad)"
}

keys() { find /var/lib/obud /var/lib/aad -type f -printf '%u %m ' -exec sha256sum {} \; | sort; }
