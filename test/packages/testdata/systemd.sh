# Runs in a virtual machine under real systemd. /dev/ttyS2 is a silent serial port.
. /tests/common.sh
trap '[[ $? = 0 ]] || journalctl --no-pager -n 80 -u obud -u aad' EXIT
export SYSTEMD_PAGER='' SYSTEMD_COLORS=0

show() { systemctl show --value -p "$2" "$1"; }
is() { [[ $(show "$1" "$2") == "$3" ]]; }
configure() {
	cat >/etc/obud/obud.hcl
	systemctl restart obud
}

step "install under $(systemctl --version | head -n 1)"
for module in /kernel/modules/*; do insmod "$module"; done
insmod /kernel/mac80211_hwsim.ko radios=2 regtest=5
dpkg -i /packages/*_1.0.0_*.deb >/dev/null
is obud ActiveState active
is aad ActiveState inactive
says 'not enrolled' show obud StatusText

step enrol
aad init --window 1h >/dev/null
systemctl start aad
enrol car
soon is obud StatusText ready
says obud stat -c %U "/proc/$(show obud MainPID)"
says 0000000000003000 grep CapEff "/proc/$(show obud MainPID)/status"

step the group obud may send, and may not read the keys
useradd -G obud app
useradd stranger
as app obud send --psid 0x20 hello
says 'Permission denied' as app sh -c '! ls /var/lib/obud'
says 'permission denied' as stranger sh -c '! obud status'

step a neighbour, outside systemd
cat >/tmp/peer.hcl <<-HCL
	keystore = "/tmp/peer"
	socket   = "/tmp/peer.sock"
	radio "ocb" {
	  interface = "wlan1"
	  channel   = 180
	}
HCL
enrol peer --config /tmp/peer.hcl
obud run --config /tmp/peer.hcl 2>/tmp/peer.log &
obud status --config /tmp/peer.hcl --wait 2m >/dev/null

step nl80211, packet sockets, a capture, a serial port and adjtimex, in the sandbox
configure <<-HCL
	socket_group   = "dialout"
	metrics_listen = "127.0.0.1:7449"
	immediate_forward {}
	radio "ocb" {
	  interface = "wlan0"
	  channel   = 180
	  pcap      = "/var/lib/obud/air.pcap"
	}
	clock {
	  gnss { device = "/dev/ttyS2" }
	}
HCL
heard() {
	env printf 'PSID=0020\nPayload=0014\n' >/dev/udp/127.0.0.1/1516
	obud status --config /tmp/peer.hcl --json | grep '"delivered":[1-9]'
}
soon heard
soon says '"psid":32' obud inspect --json /var/lib/obud/air.pcap
soon says '/dev/ttyS2 is silent' obud status
says 'the kernel says that the system clock is not synchronised' obud status
says 'obud_radio_up 1' bash -c 'exec 3<>/dev/tcp/127.0.0.1/7449; printf "GET /metrics HTTP/1.0\r\n\r\n" >&3; cat <&3'
obud doctor

step reload
pid=$(show obud MainPID)
echo 'log_format = "json"' >>/etc/obud/obud.hcl
systemctl reload obud aad
soon says 'restart obud to apply the change to: log_format' show obud StatusText
soon says 'configuration reloaded' journalctl -u aad
echo 'nonsense = 1' >>/etc/obud/obud.hcl
says failed sh -c '! systemctl reload obud'
sed -i '/nonsense/d' /etc/obud/obud.hcl

step the watchdog spares sound daemons
sleep 40
is obud MainPID "$pid"
is obud NRestarts 0
is aad NRestarts 0

step the watchdog restarts frozen ones
kill -STOP "$pid" "$(show aad MainPID)"
for unit in obud aad; do
	soon is $unit NRestarts 1
	soon is $unit ActiveState active
	says 'Watchdog timeout' journalctl -u $unit
done
obud status --wait 2m >/dev/null

step "pc5's commands run, and the boot id carries the time through a restart with no authority"
systemctl stop aad
is aad Result success
configure <<-HCL
	radio "pc5" {
	  interface     = "rmnet_data1"
	  start_command = ["/bin/sh", "-c", "id -un >/var/lib/obud/started"]
	}
HCL
soon says obud cat /var/lib/obud/started
says '"usable":true' obud status --json
systemctl start aad

step the udp radio needs no capability
mkdir /etc/systemd/system/obud.service.d
printf '[Service]\nCapabilityBoundingSet=\nAmbientCapabilities=\n' >/etc/systemd/system/obud.service.d/override.conf
systemctl daemon-reload
configure <<<'radio "udp" {}'
says 0000000000000000 grep CapEff "/proc/$(show obud MainPID)/status"
obud send hello

step an upgrade restarts both
dpkg -i /packages/*_1.0.1_*.deb >/dev/null
says '"version":"1.0.1"' obud status --wait 2m --json
is aad ActiveState active
says '"version":"1.0.1"' "/proc/$(show aad MainPID)/exe" version --json

step removal stops both
dpkg --remove obud aad >/dev/null
is obud ActiveState inactive
is aad ActiveState inactive
echo all steps passed
