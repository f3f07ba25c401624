# The C-V2X radio of a Qualcomm-based unit, with obud running on the unit.
#
# Enrol first: obud enroll --config FILE -
# Every key is described in docs/configuration.md and docs/radios.md.
# A line that is commented out shows a default, or else says "for example".

keystore = "/var/lib/obud"
# socket    = "/run/obud/obud.sock"
# log_level = "info"

radio "pc5" {
  # The modem's non-IP interface: rmnet_data16 on a Cohda MK6, rmnet_data1 on an MK6C.
  interface = "rmnet_data16"

  # The ports with which the transmit flow and the subscription are registered.
  source_port  = 2550
  receive_port = 9000
  # destination = "[ff02::1]:2550"

  # Both programs are yours to write, with the vendor's SDK. Each list is a
  # program and its arguments; no shell reads it.
  #
  # Leaves the flow and the subscription registered, and exits. It runs at start,
  # and again whenever the interface has been lost.
  start_command = ["/usr/local/bin/v2x-flows", "start"]
  # Has the modem change its layer-2 id. It runs at each new period.
  rotate_command = ["/usr/local/bin/v2x-flows", "new-id"]
  # command_timeout = "10s"

  # For example, where your service rewrites the modem's busy percentage each second:
  # load_file = "/run/obud/load"

  # For example, to keep the newest traffic for `obud inspect`:
  # pcap        = "/var/lib/obud/air.pcap"
  # pcap_max_mb = 64
}

# For example, so that a unit that starts out of coverage knows the time:
# clock {
#   gpsd {}
# }
