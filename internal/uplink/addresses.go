package uplink

import (
	"hash/crc32"
	"net/http"
	"slices"
	"strings"
)

const addressesHeader = "Addresses"

// An AddressTag stands for a list of addresses, in any order. Zero is no list.
type AddressTag uint32

// TagOf returns the tag of a list.
func TagOf(addresses []string) AddressTag {
	if len(addresses) == 0 {
		return 0
	}
	return AddressTag(max(1, crc32.ChecksumIEEE([]byte(strings.Join(slices.Sorted(slices.Values(addresses)), " ")))))
}

// Direct makes an answer carry the authority's addresses.
func Direct(answer http.Header, addresses []string) {
	answer.Set(addressesHeader, strings.Join(addresses, " "))
}

// directed reads what Direct wrote. A list with any bad address counts as none.
func directed(answer http.Header) (addresses []string, ok bool) {
	addresses = strings.Fields(answer.Get(addressesHeader))
	return addresses, len(addresses) > 0 && CheckAddresses(addresses) == nil
}

// An itinerary is the addresses that a Client tries, and which of them comes first. It is
// never changed, only replaced.
type itinerary struct {
	addresses []string
	first     string
}

// order returns every address once, from the first.
func (it *itinerary) order() []string {
	i := max(0, slices.Index(it.addresses, it.first))
	return slices.Concat(it.addresses[i:], it.addresses[:i])
}

// Address returns the address that the next call will try first.
func (c *Client) Address() string { return c.itinerary.Load().first }

// SetAddresses replaces the addresses, which must be valid and at least one. It
// disturbs no connection, and the one that last worked stays first if it is among them.
func (c *Client) SetAddresses(addresses []string) {
	c.reroute(func(it *itinerary) {
		it.addresses = slices.Clone(addresses)
		if !slices.Contains(addresses, it.first) {
			it.first = addresses[0]
		}
	})
}

// worked makes an address the first.
func (c *Client) worked(address string) {
	c.reroute(func(it *itinerary) {
		if slices.Contains(it.addresses, address) {
			it.first = address
		}
	})
}

// failed makes the next address the first, unless another call has moved on already.
func (c *Client) failed(address string) {
	c.reroute(func(it *itinerary) {
		if it.first == address {
			it.first = it.order()[1%len(it.addresses)]
		}
	})
}

func (c *Client) reroute(change func(*itinerary)) {
	for {
		old := c.itinerary.Load()
		next := *old
		change(&next)
		if c.itinerary.CompareAndSwap(old, &next) {
			return
		}
	}
}
