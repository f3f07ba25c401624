// Package radios tests obud on Linux's own 802.11p stack, with simulated radios.
// It has only tests. Those named TestGuest run in the virtual machine that
// scripts/hwsim.sh boots, and skip anywhere else.
package radios
