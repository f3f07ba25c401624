# A Cohda, Commsignia or Kapsch unit whose own stack drives the radio, with obud
# on a computer beside it. The unit's link address links its frames.
#
# Enrol first: obud enroll --config FILE -
# Every key is described in docs/configuration.md and docs/radios.md.
# A line that is commented out shows a default, or else says "for example".

keystore = "/var/lib/obud"
# socket    = "/run/obud/obud.sock"
# log_level = "info"

radio "forward" {
  # The unit's Immediate Forward port.
  address = "192.168.88.40:1516"

  # A number, "CCH" or "SCH", and "continuous" or "alternating" access.
  channel = 183
  # mode = "continuous"

  # "payload" if the unit adds the IEEE 1609.2 envelope itself, or else "envelope".
  # send = "payload"

  # The largest WSM that the unit sends, header included.
  # max_wsm = 1400

  # Where the unit forwards what it hears, and in which form: "wsmp", "envelope"
  # or "payload".
  listen  = "0.0.0.0:5398"
  receive = "payload"

  # Only "wsmp" carries its PSID. Otherwise psid is that of what arrives at
  # listen, and a frame that does not verify under it is tried under other_psids
  # and obud's own 0x405A, which carries clusters and relayed blacklists.
  psid = "0x20"
  # other_psids = ["0x20", "0x27", "0x82", "0x83", "0x90", "0x406E", "0x204097"]

  # For example, for a PSID that the unit forwards to a port of its own:
  # psid_ports = { "0x405A" = 5399 }

  # For example, to keep the newest traffic for `obud inspect`:
  # pcap        = "/var/lib/obud/air.pcap"
  # pcap_max_mb = 64
}

# For example, so that a unit that starts out of coverage knows the time:
# clock {
#   gnss {
#     device = "/dev/ttyACM0"
#   }
# }
