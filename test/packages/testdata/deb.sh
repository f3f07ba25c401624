# Runs in a clean Debian root, where systemd is installed but does not run.
. /tests/common.sh

step install
dpkg -i /packages/*_1.0.0_*.deb >/dev/null
says 'obud 1.0.0 ' obud version
says 'aad 1.0.0 ' aad version
says '(dialout)' id obud
says 'obud 700' stat -c '%U %a' /var/lib/obud
says enabled systemctl is-enabled obud
says valid obud check
says '' test -z "$(dpkg --verify obud aad)"
says __start_obud bash -c '. /usr/share/bash-completion/completions/obud && complete -p obud'
test -s /usr/share/doc/obud/configs/ocb.hcl
test -s /usr/share/obud/obud.lua
test -s /usr/share/doc/aad/docs/operations.md

step demo
says '"delivered"' as obud obud demo --json

step upgrade
found_fleet
echo 'log_level = "debug"' >>/etc/obud/obud.hcl
systemctl --quiet disable obud
before=$(keys)
dpkg -i /packages/*_1.0.1_*.deb >/dev/null
says 'obud 1.0.1 ' obud version
says 'log_level = "debug"' cat /etc/obud/obud.hcl
says disabled sh -c 'systemctl is-enabled obud || true'
test "$(keys)" = "$before"

step remove
dpkg --remove obud aad >/dev/null
test ! -e /usr/bin/obud
test -s /etc/obud/obud.hcl
test "$(keys)" = "$before"

step purge
says 'keeping the keys in /var/lib/aad' dpkg --purge obud aad
test ! -e /etc/obud/obud.hcl
test "$(keys)" = "$before"

step install again
dpkg -i /packages/*_1.0.1_*.deb >/dev/null
says car as aad aad vehicle list
