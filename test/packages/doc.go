// Package packages holds the tests of scripts/package.sh and of the systemd units.
//
// Those that install the packages take minutes, and need root, debootstrap and a
// Debian mirror, so they run only with OBUD_TEST_PACKAGES=1. They keep a Debian
// root in ~/.cache/obud/debian; delete it to get a newer one.
package packages
