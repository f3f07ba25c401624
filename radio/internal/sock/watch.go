package sock

import (
	"cmp"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/radio"
)

const (
	pollEvery  = 200 * time.Millisecond
	retryEvery = 5 * time.Second // for attaching to a link that has not changed
)

var errClosed = errors.New("the radio is closed")

// A Watcher follows an interface by name as it goes down, vanishes and returns.
//
// It polls, with four ioctls each time. A netlink subscription would be prompter, but
// can overflow and lose the one event that mattered.
type Watcher struct {
	name   string
	fd     int
	log    hclog.Logger
	attach func(Link) error

	state    atomic.Pointer[linkState]
	reattach atomic.Bool

	tried   Link // as the last attempt to attach left it
	triedAt time.Time
	failure error // of that attempt

	stop, stopped chan struct{}
	closeOnce     sync.Once
}

type linkState struct {
	link    Link
	problem error
}

// Watch starts following an interface, which need not exist yet.
//
// It calls attach, if that is not nil, whenever the interface exists but is not
// in use: at first (before Watch returns), when it has a new index, and when it
// has been down. attach may find it down, and may bring it up. While attach fails
// or the link stays unusable, it is called again at each change of the link and
// every few seconds. Its error should give the cause and the fix. log may be nil.
func Watch(name string, log hclog.Logger, attach func(Link) error) (*Watcher, error) {
	if err := ValidName(name); err != nil {
		return nil, err
	}
	fd, err := querySocket()
	if err != nil {
		return nil, err
	}
	w := &Watcher{
		name: name, fd: fd, log: cmp.Or(log, hclog.NewNullLogger()), attach: attach,
		stop: make(chan struct{}), stopped: make(chan struct{}),
	}
	w.state.Store(&linkState{problem: fmt.Errorf("interface %s is being set up", name)})
	w.poll()
	go w.run()
	return w, nil
}

func (w *Watcher) run() {
	defer close(w.stopped)
	ticker := time.NewTicker(pollEvery)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			w.poll()
		case <-w.stop:
			return
		}
	}
}

func (w *Watcher) poll() {
	link, err := lookup(w.fd, w.name)
	if err != nil {
		w.tried = Link{}
		w.publish(link, err)
		return
	}
	was := w.state.Load()
	if was.problem == nil {
		if link.Index == was.link.Index && link.Type == was.link.Type && link.Unusable() == nil && !w.reattach.Load() {
			w.publish(link, nil)
			return
		}
		w.publish(link, cmp.Or(link.Unusable(), fmt.Errorf("interface %s was reset, and is being set up again", w.name)))
	} else if link == w.tried && time.Since(w.triedAt) < retryEvery {
		return
	}
	// The carrier can come some time after a set-up that worked, which need not be repeated.
	waitedForCarrier := was.problem != nil && w.failure == nil && w.tried.Up &&
		link.Index == w.tried.Index && link.Unusable() == nil && !w.reattach.Load()
	if w.attach != nil && !waitedForCarrier {
		w.failure = w.attach(link)
	}
	w.reattach.Store(false)
	after, err := lookup(w.fd, w.name)
	w.tried, w.triedAt = after, time.Now()
	if err == nil && after.Index != link.Index {
		w.tried, err = Link{}, fmt.Errorf("interface %s was replaced while it was being set up", w.name)
	}
	w.publish(after, cmp.Or(err, w.failure, after.Unusable()))
}

func (w *Watcher) publish(link Link, problem error) {
	was := w.state.Swap(&linkState{link, problem})
	switch {
	case problem == nil && was.problem != nil:
		w.log.Info("radio is up", "interface", w.name)
	case problem != nil && (was.problem == nil || was.problem.Error() != problem.Error()):
		w.log.Warn("radio is down", "problem", problem)
	}
}

// Link returns the interface as last seen, which is zero while it is gone, and
// why it cannot be used, if so. It makes no system call.
func (w *Watcher) Link() (Link, error) {
	s := w.state.Load()
	return s.link, s.problem
}

// MTU returns that of the interface, or Ethernet's while it is missing.
func (w *Watcher) MTU() int { return cmp.Or(w.state.Load().link.MTU, 1500) }

// Describe marks s as down if the link is unusable.
func (w *Watcher) Describe(s *radio.Status) {
	if _, problem := w.Link(); problem != nil {
		s.Up, s.Problem = false, problem.Error()
	}
}

// Down returns the error for Send to give while the link is unusable, or nil.
func (w *Watcher) Down() error {
	if _, problem := w.Link(); problem != nil {
		return fmt.Errorf("%w: %w", radio.ErrDown, problem)
	}
	return nil
}

// Reattach has attach called again at the next poll.
func (w *Watcher) Reattach() { w.reattach.Store(true) }

// Close stops watching. It waits for a call of attach that is under way.
func (w *Watcher) Close() {
	w.closeOnce.Do(func() {
		close(w.stop)
		<-w.stopped
		w.state.Store(&linkState{problem: errClosed})
		unix.Close(w.fd)
	})
}
