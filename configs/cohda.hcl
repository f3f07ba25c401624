# The DSRC radio of a Cohda MK5 or MK6, with obud running on the unit.
#
# Enrol first: obud enroll --config FILE -
# Every key is described in docs/configuration.md and docs/radios.md.
# A line that is commented out shows a default, or else says "for example".

keystore = "/var/lib/obud"
# socket    = "/run/obud/obud.sock"
# log_level = "info"

radio "cohda" {
  # "cw-llc" on older firmware, and "cw-llc1" for a second SAF5400 modem.
  interface = "cw-llc0"

  # 172 to 184, at 5000 + 5 x channel MHz. Use one that you are licensed for.
  channel = 180
  # power_dbm = 20
  # rate_mbps = 6

  # Radio "a" or "b", its channel configuration 0 or 1, and antenna 1, 2 or "both".
  # radio   = "a"
  # slot    = 0
  # antenna = "both"

  # obud asks the firmware which LLC API it speaks. For example, to skip that:
  # api = "6.0"

  # With false, obud uses the channel that `llc chconfig` has set. Then leave
  # out channel, power_dbm and antenna.
  # setup = true

  # What is sent: "epd" (the bare EtherType) or "snap". Both are received.
  # framing = "epd"

  # Every unit sends from this address, so that it identifies none of them.
  # "random" draws one for each frame, but deafens Linux receivers in OCB mode.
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
#   gpsd {}
# }
