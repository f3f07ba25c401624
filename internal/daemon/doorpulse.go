package daemon

// A DoorPulse lets a door for applications be watched as Alive watches the daemon's own paths.
type DoorPulse struct{ pulse pulse }

// Beat is called before each piece of work, and again after it.
func (p *DoorPulse) Beat() { p.pulse.beat() }

// Stuck reports whether the door has been in one piece of work since the last call.
func (p *DoorPulse) Stuck() bool { return p.pulse.stuck() }
