# The configuration that the packages install as /etc/obud/obud.hcl.
#
# Every key is described in docs/configuration.md. A line that is commented out
# shows a default, or else says "for example". After a change, run
# `systemctl reload obud`; `obud status` names any that needs a restart.

keystore = "/var/lib/obud"
# With a TPM, this makes a copy of the card useless: see docs/encryption.md.
# keystore_key "tpm" {}
# socket    = "/run/obud/obud.sock"
# log_level = "info"

# With "rotate", obud changes the id in each BSM and PSM when its keys change.
# Otherwise the application must; see docs/message-ids.md.
# bsm_ids = "keep"

# This radio reaches only other daemons on this machine. Replace it with your
# own: /usr/share/doc/obud/configs has an example of each kind.
radio "udp" {}

# For example, so that a unit that starts out of coverage knows the time:
# clock {
#   gnss {
#     device = "/dev/ttyACM0"
#   }
# }

# For example, to serve /metrics and /healthz, with no authentication:
# metrics_listen = "127.0.0.1:7449"

# For example, for CARMA's driver; see docs/legacy-applications.md:
# immediate_forward {
#   listen  = "127.0.0.1:1516"
#   deliver = ["127.0.0.1:5398"]
#
#   # Also SPaT, MAP and TIM from roadside units, which anyone could forge.
#   unverified {
#     psids = ["0x82", "0x204097", "0x83"]
#   }
# }
