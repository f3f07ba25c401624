# Runs in a clean Debian root, with /etc, /usr and /var made read-only. It
# installs and starts obud with only BusyBox's tools.
. /tests/common.sh
mkdir -p /mnt/rw /tmp/busybox
/busybox --install -s /tmp/busybox
for dir in /etc /usr /var; do
	mount --bind $dir $dir
	mount -o remount,bind,ro $dir
done
cd /tmp
prefix=/mnt/rw/obud
export PATH=$prefix/bin:$PATH OBUD_CONFIG=$prefix/etc/obud/obud.hcl

small() { PATH=/tmp/busybox /busybox sh "$@"; }
refused() { ! "$@"; }
daemon() { grep -l "^$prefix/bin/obud.run" /proc/[0-9]*/cmdline -a 2>/dev/null | cut -d / -f 3; }

step install
tar -xzf /packages/obud_1.0.0_linux_*.tar.gz
tar -xzf /packages/obud_1.0.1_linux_*.tar.gz
says 'with --prefix DIR' refused bash obud_1.0.0_*/install.sh
says 'absolute path' refused small obud_1.0.0_*/install.sh --prefix relative
says 'absolute path' refused small obud_1.0.0_*/install.sh --prefix
says "$prefix/bin/obud-rc start" small obud_1.0.0_*/install.sh --prefix $prefix/
small obud_1.0.0_*/install.sh --prefix=$prefix aad
says "keystore = \"$prefix/var/lib/obud\"" cat "$OBUD_CONFIG"

step start and enrol
echo $$ >/run/obud-rc.pid # as if from an earlier boot
(trap '' HUP && small $prefix/bin/obud-rc start) # as under nohup, which must not stop a reload
small $prefix/bin/obud-rc start
aad init --dir $prefix/var/lib/aad --window 1h >/dev/null
aad run --dir $prefix/var/lib/aad 2>/tmp/aad.log &
soon grep 'serving vehicles' /tmp/aad.log
soon says not_enrolled sh -c 'obud status --json || true'
aad vehicle add --dir $prefix/var/lib/aad car 2>/dev/null | obud enroll -
obud status --wait 2m >/dev/null

step a crash, and a reload
pid=$(daemon)
kill -KILL "$pid"
obud status --wait 2m >/dev/null
pid=$(daemon)
echo 'log_format = "json"' >>"$OBUD_CONFIG"
small $prefix/bin/obud-rc reload
soon says log_format obud status
test "$(daemon)" = "$pid"

step upgrade
says restarted small obud_1.0.1_*/install.sh --prefix $prefix
says '"version":"1.0.1"' obud status --wait 2m --json
says log_format cat "$OBUD_CONFIG"

step stop
small $prefix/bin/obud-rc stop
says 'not running' refused small $prefix/bin/obud-rc status
test -z "$(daemon || true)"
echo 'nonsense = 1' >>"$OBUD_CONFIG"
says nonsense refused small $prefix/bin/obud-rc start
