package doctor

import (
	"path/filepath"

	"golang.org/x/sys/unix"
)

// keystoreLasts warns of a keystore that a reboot may erase. The unit would then
// have to be revoked and enrolled again.
func (e *exam) keystoreLasts() {
	var disk unix.Statfs_t
	for path := e.cfg.Keystore; unix.Statfs(path, &disk) != nil; path = filepath.Dir(path) {
		if path == filepath.Dir(path) {
			return
		}
	}
	const fix = "set `keystore` to a directory on a disk, such as /mnt/rw/obud/var/lib/obud on a Cohda unit"
	const aufsMagic = 0x61756673
	switch uint32(disk.Type) {
	case unix.TMPFS_MAGIC, unix.RAMFS_MAGIC:
		e.say(Warning, "the keystore %s is in memory (tmpfs), so the enrolment is lost when the power goes; %s", e.cfg.Keystore, fix)
	case unix.OVERLAYFS_SUPER_MAGIC, aufsMagic:
		e.say(Warning, "the keystore %s is on an overlay, which many units and containers reset at each start; unless yours keeps it, %s", e.cfg.Keystore, fix)
	}
}
