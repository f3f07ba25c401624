package radiotest

import (
	"runtime"
	"sync/atomic"
	"testing"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/internal/testutil"
)

// A Namespace is a network namespace that lasts for one test. The Handle manages
// its links.
type Namespace struct {
	*netlink.Handle
	tb testing.TB
	ns netns.NsHandle
}

// NewNamespace makes a namespace with only lo, which is up. It needs root.
func NewNamespace(tb testing.TB) *Namespace {
	tb.Helper()
	testutil.NeedRoot(tb)
	n := &Namespace{tb: tb}
	var err error
	n.onOwnThread(func() { n.ns, err = netns.New() })
	if err != nil {
		testutil.Missing(tb, "network namespaces (%v)", err)
	}
	tb.Cleanup(func() { n.ns.Close() })
	n.Handle, err = netlink.NewHandleAt(n.ns)
	n.must(err)
	tb.Cleanup(n.Close)
	n.SetUp("lo", true)
	return n
}

func (n *Namespace) must(err error) {
	n.tb.Helper()
	testutil.OK(n.tb, err)
}

// onOwnThread runs f, which may change namespace, and then changes back. If f
// ends the goroutine or that fails, the thread stays locked and is not reused.
func (n *Namespace) onOwnThread(f func()) {
	runtime.LockOSThread()
	home, err := netns.Get()
	n.must(err)
	defer home.Close()
	f()
	now, err := netns.Get()
	n.must(err)
	defer now.Close()
	if !now.Equal(home) {
		n.must(netns.Set(home))
	}
	runtime.UnlockOSThread()
}

// Do runs f in the namespace. Sockets that f opens and processes that it starts
// stay there; goroutines that it starts do not run there.
func (n *Namespace) Do(f func()) {
	n.onOwnThread(func() {
		n.must(netns.Set(n.ns))
		f()
	})
}

// Link finds an interface, or fails the test.
func (n *Namespace) Link(name string) netlink.Link {
	n.tb.Helper()
	link, err := n.LinkByName(name)
	n.must(err)
	return link
}

// SetUp brings an interface up or takes it down.
func (n *Namespace) SetUp(name string, up bool) {
	n.tb.Helper()
	if up {
		n.must(n.LinkSetUp(n.Link(name)))
	} else {
		n.must(n.LinkSetDown(n.Link(name)))
	}
}

var lastIndex atomic.Int32

// Veth joins n to other, which may be n, with a veth pair that is up.
func (n *Namespace) Veth(name string, other *Namespace, otherName string) {
	n.tb.Helper()
	veth := netlink.NewVeth(netlink.NewLinkAttrs())
	veth.Name, veth.PeerName, veth.PeerNamespace = name, otherName, netlink.NsFd(other.ns)
	// If both ends have the same index, the kernel reports their carrier a second late.
	veth.Index = int(lastIndex.Add(100))
	n.must(n.LinkAdd(veth))
	n.SetUp(name, true)
	other.SetUp(otherName, true)
}

// Delete removes an interface, and with a veth its peer.
func (n *Namespace) Delete(name string) {
	n.tb.Helper()
	n.must(n.LinkDel(n.Link(name)))
}

// DropOutgoing gives an interface a transmit queue that drops every packet.
func (n *Namespace) DropOutgoing(name string) {
	n.tb.Helper()
	attrs := netlink.QdiscAttrs{LinkIndex: n.Link(name).Attrs().Index, Parent: netlink.HANDLE_ROOT}
	n.must(n.QdiscReplace(&netlink.Tbf{QdiscAttrs: attrs, Rate: 1e6, Buffer: 1e6, Limit: 1}))
}

// AddAddress gives an interface an address such as "192.0.2.1/24", usable at once.
func (n *Namespace) AddAddress(name, cidr string) {
	n.tb.Helper()
	addr, err := netlink.ParseAddr(cidr)
	n.must(err)
	addr.Flags = unix.IFA_F_NODAD
	n.must(n.AddrAdd(n.Link(name), addr))
}
