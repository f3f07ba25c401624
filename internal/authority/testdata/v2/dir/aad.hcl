# aad's settings; see docs/authority.md. SIGHUP reloads all but listen,
# metrics_listen and database.
version = 1

# Where vehicles reach the authority, one address for each replica. Enrolment tokens carry these.
addresses = ["127.0.0.1:7447"]

# Where aad listens. ":7447" means every interface.
listen = "127.0.0.1:7447"

# A PostgreSQL URL, or "" for SQLite in this directory.
database = ""

# Where to serve /metrics and /healthz, with no authentication, such as "127.0.0.1:7448".
metrics_listen = ""

log_level = "info"
