# WSMP on a cable, a veth or a bridge, with EtherType 0x88DC. This needs CAP_NET_RAW.
#
# Enrol first: obud enroll --config FILE -
# Every key is described in docs/configuration.md and docs/radios.md.
# A line that is commented out shows a default, or else says "for example".

keystore = "/var/lib/obud"
# socket    = "/run/obud/obud.sock"
# log_level = "info"

radio "ethernet" {
  interface = "eth0"

  # Every unit sends from this address, so that it identifies none of them.
  # source = "02:00:00:00:88:dc"
}
