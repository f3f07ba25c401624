# aad's settings; see docs/authority.md. SIGHUP reloads all but listen,
# metrics_listen, database and the console's.
version = 1

# Where vehicles reach the authority, one address for each replica. Enrolment tokens carry these.
addresses = ["127.0.0.1:7447"]

# Where aad listens. ":7447" means every interface.
listen = "127.0.0.1:7447"

# A PostgreSQL URL, or "" for SQLite in this directory.
database = ""

# Where to serve /metrics and /healthz, with no authentication, such as "127.0.0.1:7448".
metrics_listen = ""

# Where to serve the operators' web console; see docs/console.md.
# console_listen = "127.0.0.1:7449"

log_level = "info"
