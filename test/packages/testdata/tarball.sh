# Runs in a clean Debian root, and does not use dpkg.
. /tests/common.sh
cd /tmp

install_version() {
	tar -xzf /packages/obud_"$1"_linux_*.tar.gz
	./obud_"$1"_linux_*/install.sh
	./obud_"$1"_linux_*/install.sh aad
	says "obud $1 " obud version
	says "aad $1 " aad version
}

step install
install_version 1.0.0
says '(dialout)' id obud
says 'not a dynamic executable' sh -c '! ldd /usr/bin/obud'
says valid as obud obud check
test -s /usr/lib/systemd/system/obud.service

step upgrade
found_fleet
echo 'log_level = "debug"' >>/etc/obud/obud.hcl
before=$(keys)
install_version 1.0.1
says 'log_level = "debug"' cat /etc/obud/obud.hcl
test "$(keys)" = "$before"

step run with no systemd
obud-rc start
soon says '"version":"1.0.1"' obud status --json
obud-rc stop
says 'not running' sh -c '! obud-rc status'
