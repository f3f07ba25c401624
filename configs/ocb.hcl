# An 802.11p card under Linux, in OCB mode. The kernel's sequence numbers link a
# unit's frames in this mode, so prefer monitor.hcl where the card can inject.
#
# Enrol first: obud enroll --config FILE -
# Every key is described in docs/configuration.md and docs/radios.md.
# A line that is commented out shows a default, or else says "for example".

keystore = "/var/lib/obud"
# socket    = "/run/obud/obud.sock"
# log_level = "info"

radio "ocb" {
  # An ath9k card with a patched driver; `iw dev` lists the interfaces.
  interface = "wlan1"

  # 172 to 184, at 5000 + 5 x channel MHz. Use one that you are licensed for.
  channel = 180
  # power_dbm = 20
  # rate_mbps = 6

  # With false, obud uses the interface as it finds it and needs no
  # CAP_NET_ADMIN. Then leave out channel, power_dbm and rate_mbps.
  # setup = true

  # What is sent: "epd" (the bare EtherType) or "snap". Both are received.
  # framing = "epd"

  # Every unit sends from this address, so that it identifies none of them.
  # source = "02:00:00:00:88:dc"

  # For example, to keep the newest traffic for `obud inspect`:
  # pcap        = "/var/lib/obud/air.pcap"
  # pcap_max_mb = 64
}

# Holds the unit to its share of a crowded channel: see docs/congestion.md.
congestion {
  # target = 0.68

  # Messages that may go back to back. The default, 1, is the standard's, and
  # refuses a second message within 25 ms even on an empty channel.
  burst = 3
}

# For example, so that a unit that starts out of coverage knows the time:
# clock {
#   gnss {
#     device = "/dev/ttyACM0"
#   }
# }
