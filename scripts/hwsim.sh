#!/bin/bash
# Runs obud on a real kernel's 802.11p stack, with no hardware and no root.
#
# QEMU boots Debian's stock kernel with three mac80211_hwsim radios. The guest
# runs the tests of test/radios; then tshark checks its captures of the air.
#
#   scripts/hwsim.sh [--run REGEXP] [--keep DIR]
#
#   --run REGEXP  only the guest tests that match
#   --keep DIR    copy the captures and both logs to DIR
#
# Needs Go, and Debian on amd64 with current apt lists and these packages:
# qemu-system-x86 busybox-static cpio kmod xz-utils tshark. The kernel is fetched
# once with `apt-get download`, and kept in $OBUD_HWSIM_CACHE (by default
# ~/.cache/obud/hwsim). Delete that directory to move to a newer kernel.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin

root=$(cd "$(dirname "$0")/.." && pwd)
cache=${OBUD_HWSIM_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/obud/hwsim}
limit=1500 # seconds; only a guest that hangs comes near it
run=''
keep=''

die() {
	echo "hwsim: $*" >&2
	exit 1
}

while (($#)); do
	case $1 in
	--run) run=${2:?--run needs a regular expression} ;;
	--keep) keep=${2:?--keep needs a directory} ;;
	*) die "usage: scripts/hwsim.sh [--run REGEXP] [--keep DIR]" ;;
	esac
	shift 2
done

for need in qemu-system-x86_64:qemu-system-x86 busybox:busybox-static cpio:cpio modprobe:kmod xz:xz-utils tshark:tshark; do
	command -v "${need%:*}" >/dev/null || die "${need%:*} is missing; run: apt-get install ${need#*:}"
done
[[ $(uname -m) == x86_64 ]] || die "the guest borrows this machine's busybox, so this machine must be amd64"
! ldd "$(command -v busybox)" &>/dev/null || die "busybox is not static; run: apt-get install busybox-static"

work=$(mktemp -d)
finish() {
	if [[ -n $keep ]]; then
		mkdir -p "$keep"
		find "$work" -maxdepth 1 \( -name '*.pcap' -o -name '*.log' \) -exec cp -t "$keep" {} +
	fi
	rm -rf "$work"
}
trap finish EXIT

# fetch_kernel leaves in $cache/kernel the image, and the modules that
# mac80211_hwsim needs, numbered in the order of loading.
fetch_kernel() {
	local package version module name staged n=10
	package=$(apt-cache depends linux-image-amd64 2>/dev/null | awk '/Depends: linux-image-/ && !seen++ {print $2}') || true
	[[ -n $package ]] || die "apt does not know linux-image-amd64; on Debian, run: apt-get update"
	echo "hwsim: fetching $package"
	(cd "$work" && apt-get -qq download "$package" 2>apt.err) ||
		die "cannot download $package; run apt-get update and try again: $(cat "$work/apt.err")"
	dpkg-deb -x "$work"/linux-image-*.deb "$work/deb"
	[[ -e $work/deb/lib ]] || ln -s usr/lib "$work/deb/lib"
	version=$(ls "$work/deb/lib/modules")
	depmod -b "$work/deb" "$version"

	mkdir -p "$cache"
	staged=$(mktemp -d "$cache/staged.XXXXXX")
	mkdir "$staged/modules"
	cp "$work/deb/boot/vmlinuz-$version" "$staged/vmlinuz"
	modprobe -C /dev/null -d "$work/deb" -S "$version" --show-depends mac80211_hwsim >"$work/modules"
	while read -r module; do
		name=$((n++))-$(basename "$module" .xz)
		xz -dcf "$module" >"$staged/modules/$name"
	done < <(awk '$1 == "insmod" && !seen[$2]++ {print $2}' "$work/modules")
	mv "$staged"/modules/*-mac80211_hwsim.ko "$staged/mac80211_hwsim.ko"
	mv -T "$staged" "$cache/kernel" 2>/dev/null || rm -rf "$staged" # another run was first
}

build_guest() {
	local guest=$work/guest
	mkdir -p "$guest"/{bin,dev,proc,sys,tmp,air}
	cp -r "$cache/kernel/modules" "$cache/kernel/mac80211_hwsim.ko" "$guest"
	cp "$(command -v busybox)" "$guest/bin"
	(
		cd "$root"
		export CGO_ENABLED=0 GOOS=linux GOARCH=amd64 GOAMD64=v1
		go build -ldflags=-s -o "$guest/bin" ./cmd/...
		go test -c -ldflags=-s -o "$guest/bin/hwsim.test" ./test/radios
	)
	printf '%s' "${run:-^TestGuest}" >"$guest/run"
	cat >"$guest/init" <<-'EOF'
		#!/bin/busybox sh
		/bin/busybox --install -s /bin
		export PATH=/bin HOME=/tmp OBUD_HWSIM_GUEST=1
		mount -t proc proc /proc
		mount -t sysfs sysfs /sys
		mount -t devtmpfs dev /dev
		chmod 1777 /tmp
		stty -F /dev/ttyS1 raw
		stty -F /dev/ttyS2 raw
		{
			echo "Linux $(uname -r)"
			ip link set lo up
			for module in /modules/*; do insmod "$module"; done
			hwsim.test -test.v -test.timeout 20m -test.run "$(cat /run)"
			echo "guest exit status $?"
		} >/dev/ttyS1 2>&1
		tar -C /air -cz . >/dev/ttyS2
		poweroff -f
	EOF
	chmod -R a+rX "$guest" # whatever the umask: obud runs as nobody
	chmod a+x "$guest/init"
	(cd "$guest" && find . | cpio --quiet -o -H newc -R 0:0) >"$work/initrd"
}

# The guest has no network device. no_timer_check stops the kernel from taking
# a starved emulator for a broken timer. The kernel warns about every 10 MHz
# OCB peer, so its console is kept quiet and apart from the tests' output.
boot() {
	timeout --foreground "$limit" qemu-system-x86_64 -accel tcg -m 1024 -smp 1 -nic none -nodefaults -display none -no-reboot \
		-serial "file:$work/kernel.log" -serial stdio -serial "file:$work/air.tar.gz" \
		-kernel "$cache/kernel/vmlinuz" -initrd "$work/initrd" \
		-append 'console=ttyS0 loglevel=3 panic=-1 no_timer_check nosoftlockup mitigations=off' \
		</dev/null | tee "$work/guest.log" || die "QEMU failed, or the guest ran for over $limit s"
	if ! grep -q '^guest exit status' "$work/guest.log"; then
		tail -n 40 "$work/kernel.log" >&2
		die "the guest stopped before its tests ended"
	fi
	tar -C "$work" -xzmf "$work/air.tar.gz" --no-same-owner --no-overwrite-dir
	grep -q '^guest exit status 0$' "$work/guest.log" || die "a guest test failed"
	grep -q '^--- PASS' "$work/guest.log" || die "no guest test ran"
	! grep -q '^--- SKIP' "$work/guest.log" || die "a guest test was skipped"
}

# check_air has tshark read one mode's capture. A counter shows as a frame whose
# sequence number is one more than that of one of the 8 frames before it, which
# random numbers do once in 512 frames. In ocb mode the kernel does count, so the
# same measure must fire there.
check_air() {
	local mode=$1
	tshark -r "$work/$mode.pcap" -T fields -e wlan.ta -e wlan.ra -e wlan.seq -e radiotap.channel.freq \
		-e wsmp.psid -e _ws.malformed 2>"$work/tshark.err" >"$work/$mode.tsv" || die "tshark: $(cat "$work/tshark.err")"
	awk -F'\t' -v mode="$mode" '
		function fail(why) { print "hwsim: " mode ": " why > "/dev/stderr"; failed = 1 }
		!($1 in sources) { sources[$1]; addresses++; address = $1 }
		$2 != "ff:ff:ff:ff:ff:ff" || $4 != 5900 || $5 == "" || $6 != "" { other++ }
		{
			for (i = NR - 1; i > 0 && i >= NR - 8; i--)
				if ((seq[i] + 1) % 4096 == $3) { counting++; break }
			seq[NR] = $3
		}
		END {
			printf "hwsim: %s: %d frames on the air, %d not WSMP; %d source address (%s); %d sequence numbers count\n",
				mode, NR, other, addresses, address, counting
			if (NR < 100) fail("too few frames to judge")
			if (other) fail("a frame is not a well-formed WSMP broadcast at 5900 MHz")
			if (addresses != 1) fail("addresses tell senders apart")
			if (address !~ /^.[26ae]:/) fail("the address is not a locally administered one")
			if (mode == "monitor" && counting > NR / 10) fail("sequence numbers count")
			if (mode == "ocb" && counting < NR / 2) fail("the check missed the counter of the kernel")
			exit failed
		}' "$work/$mode.tsv"
}

[[ -e $cache/kernel/vmlinuz ]] || fetch_kernel
build_guest
boot
for mode in ocb monitor; do
	if [[ -z $run || -e $work/$mode.pcap ]]; then
		check_air "$mode"
	fi
done
echo "hwsim: passed in $SECONDS s"
