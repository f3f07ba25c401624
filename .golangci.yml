version: "2"
run:
  tests: true
  allow-parallel-runners: true
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - nolintlint
    - rowserrcheck
    - unconvert
    - usestdlibvars
    - wastedassign
  settings:
    # The direction of imports. Tests may import anything.
    depguard:
      rules:
        libraries:
          files: ["!$test", "${base-path}/client/**", "${base-path}/clock/**", "${base-path}/cluster/**", "${base-path}/keystore/**", "${base-path}/pseudonym/**", "${base-path}/radio/**", "${base-path}/wsmp/**"]
          list-mode: lax
          deny:
            - {pkg: github.com/v2vauth/obud/, desc: "a public package depends on no program"}
          allow:
            - github.com/v2vauth/obud/clock
            - github.com/v2vauth/obud/pseudonym
            - github.com/v2vauth/obud/radio
            - github.com/v2vauth/obud/wsmp
            - github.com/v2vauth/obud/internal/arith
            - github.com/v2vauth/obud/internal/atomicfile
            - github.com/v2vauth/obud/internal/format
            - github.com/v2vauth/obud/internal/text
        foundations:
          files: ["!$test", "${base-path}/internal/arith/**", "${base-path}/internal/atomicfile/**", "${base-path}/internal/cli/**", "${base-path}/internal/format/**", "${base-path}/internal/frame/**", "${base-path}/internal/text/**", "${base-path}/internal/uplink/**"]
          list-mode: lax
          deny:
            - {pkg: github.com/v2vauth/obud/, desc: "both programs use this package"}
          allow:
            - github.com/v2vauth/obud/cluster
            - github.com/v2vauth/obud/pseudonym
            - github.com/v2vauth/obud/radio$
            - github.com/v2vauth/obud/wsmp
            - github.com/v2vauth/obud/internal/cli
            - github.com/v2vauth/obud/internal/format
            - github.com/v2vauth/obud/internal/text
        daemon:
          files: ["!$test", "${base-path}/internal/daemon/**"]
          deny:
            - {pkg: github.com/v2vauth/obud/internal/authority, desc: a unit reaches the authority through internal/uplink}
            - {pkg: github.com/v2vauth/obud/internal/tool, desc: tools use the daemon}
        daemon-core:
          files: ["!$test", "${base-path}/internal/daemon/*.go"]
          deny:
            - {pkg: github.com/v2vauth/obud/internal/daemon/, desc: the doors and the service use the core}
            - {pkg: github.com/v2vauth/obud/radio/, desc: the core is handed a radio.Radio}
        authority:
          files: ["!$test", "${base-path}/internal/authority/**", "${base-path}/cmd/aad/**", "!${base-path}/cmd/aad/demo.go"]
          deny:
            - {pkg: github.com/v2vauth/obud/internal/daemon, desc: it belongs to the unit}
            - {pkg: github.com/v2vauth/obud/internal/tool, desc: it belongs to the unit}
            - {pkg: github.com/v2vauth/obud/client, desc: it belongs to the unit}
            - {pkg: github.com/v2vauth/obud/keystore, desc: it belongs to the unit}
            - {pkg: github.com/v2vauth/obud/radio, desc: it belongs to the unit}
        pgx:
          files: ["$all", "!$test", "!${base-path}/internal/authority/store/postgres/**", "!${base-path}/internal/testutil/**"]
          deny:
            - {pkg: github.com/jackc, desc: obud must not link pgx; use internal/authority/store/postgres}
        postgres:
          files: ["$all", "!$test", "!${base-path}/cmd/aad/**"]
          deny:
            - {pkg: github.com/v2vauth/obud/internal/authority/store/postgres, desc: obud must not link pgx; only aad registers PostgreSQL}
        console:
          files: ["$all", "!$test", "!${base-path}/cmd/aad/**"]
          deny:
            - {pkg: github.com/v2vauth/obud/internal/authority/console, desc: obud must not link the console; only aad wires it in}
        product:
          files: ["$all", "!$test", "!${base-path}/internal/testutil/**", "!${base-path}/test/**"]
          deny:
            - {pkg: github.com/v2vauth/obud/internal/testutil, desc: it is for tests}
            - {pkg: github.com/v2vauth/obud/test/, desc: it is for tests}
            - {pkg: testing$, desc: it is for tests}
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    presets:
      - std-error-handling
formatters:
  enable:
    - gofmt
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
