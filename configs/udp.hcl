# No radio: daemons on one machine or a LAN exchange frames over UDP. This needs
# no root. For a second daemon, copy this file to another directory.
#
# Enrol first: obud enroll --config FILE -
# Every key is described in docs/configuration.md and docs/radios.md.
# A line that is commented out shows a default, or else says "for example".

# A relative path starts at this file's directory.
keystore = "keystore"
socket   = "obud.sock"

# log_level = "info"

radio "udp" {
  # Every daemon on this machine with the same group hears the others.
  # group = "127.255.255.255:35036"

  # For example, across a LAN, in place of group:
  # listen = "192.0.2.10:35036"
  # peers  = ["192.0.2.11:35036", "192.0.2.12:35036"]
}
