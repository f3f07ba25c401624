#!/bin/sh
# Installs or upgrades obud, or aad, from this directory on a machine with no
# dpkg. It keeps the configuration and the keys.
#
#   ./install.sh [--prefix DIR] [obud|aad]
#
# With --prefix it writes nothing outside DIR and makes no user, for a unit whose
# root file system is read-only or is reset at each boot.
set -eu
PATH=$PATH:/usr/sbin:/sbin

die() {
	echo "install.sh: $*" >&2
	exit 1
}
has() { command -v "$1" >/dev/null; }

name=obud prefix=''
while [ $# -gt 0 ]; do
	case $1 in
	obud | aad) name=$1 ;;
	--prefix=*) prefix=${1#*=} && prefix=${prefix:-none} ;;
	--prefix) prefix=${2:-none} && { [ $# = 1 ] || shift; } ;;
	*) die "usage: install.sh [--prefix DIR] [obud|aad]" ;;
	esac
	shift
done
# The prefix goes into the configuration as it is, so it must need no quoting there.
case $prefix in
/ | /usr | /usr/) die "leave out --prefix to install in /usr and /etc" ;;
[!/]* | *[!A-Za-z0-9_./+-]*) die "--prefix needs an absolute path of letters, digits and _./+-, such as /mnt/rw/obud" ;;
esac
prefix=${prefix%/}
state=$prefix/var/lib/$name
cd "$(dirname "$0")"
[ "$(id -u)" = 0 ] || die "run it as root"
"./$name/usr/bin/$name" version || die "$name does not run here; take the tarball for $(uname -m)"

# The second form of each is BusyBox's.
add_group() {
	grep -q "^$1:" /etc/group || if has groupadd; then groupadd --system "$1"; else addgroup -S "$1"; fi
}
join_group() { if has usermod; then usermod -aG "$1" obud; else addgroup obud "$1"; fi; }
add_user() {
	add_group "$name"
	if ! id "$name" >/dev/null 2>&1; then
		if has useradd; then
			useradd --system --gid "$name" --home-dir "$state" --no-create-home --shell /bin/false "$name"
		else
			adduser -S -D -H -G "$name" -h "$state" -s /bin/false "$name"
		fi
		if [ "$name" = obud ]; then # for a GNSS receiver
			add_group dialout
			join_group dialout
		fi
	fi
	if [ "$name" = obud ] && grep -q '^tss:' /etc/group; then # for a TPM
		join_group tss
	fi
}

if [ -z "$prefix" ]; then
	for dir in /usr/bin /etc; do
		[ -w $dir ] || die "$dir is read-only; install on a writable file system with --prefix DIR"
	done
	add_user
fi
umask 022
if [ ! -e "$state" ]; then
	mkdir -p "$state"
	chmod 700 "$state"
	[ -n "$prefix" ] || chown "$name:$name" "$state"
fi
(cd "$name" && find . -type f) | while read -r file; do
	target=${file#.}
	if [ -n "$prefix" ]; then
		case $target in /usr/lib/*) continue ;; esac
		target=$prefix${target#/usr}
	fi
	mkdir -p "${target%/*}"
	case $file in
	./etc/*)
		[ ! -e "$target" ] || continue
		sed "s|\"/var/lib/obud\"|\"$state\"|" "$name/$file" >"$target.new"
		;;
	*) cp "$name/$file" "$target.new" ;;
	esac
	sync "$target.new"
	mv "$target.new" "$target" # which works while the daemon runs
done
[ -n "$prefix" ] || "/usr/lib/$name/adapt-unit" "$name"
sync

bin=${prefix:-/usr}/bin
if [ -z "$prefix" ] && [ -d /run/systemd/system ]; then
	systemctl daemon-reload
	systemctl try-restart "$name"
	echo "Installed. To run it now and at each boot: systemctl enable --now $name"
elif [ "$name" = aad ]; then
	echo "Installed. Have your init system run: $bin/aad run --dir $state"
elif "$bin/obud-rc" status >/dev/null; then
	"$bin/obud-rc" restart
	echo "Installed, and restarted."
else
	echo "Installed. Run this now, and from rc.local at each boot: $bin/obud-rc start"
fi
if [ -n "$prefix" ] && [ "$name" = obud ]; then
	echo "For obud's commands: export PATH=$bin:\$PATH OBUD_CONFIG=$prefix/etc/obud/obud.hcl"
fi
