// Package uplink is the protocol between a vehicle and its authority: the
// enrolment token, pinned mutual TLS, the messages and the vehicle's Client.
// docs/uplink.md gives the bytes.
package uplink

import (
	"crypto/ed25519"
	"crypto/rand"
	"encoding/base32"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
	"unicode"
)

// MaxAddresses is how many addresses an enrolment token can hold.
const MaxAddresses = 8

const (
	tokenVersion  = "1"
	maxAddressLen = 255
	maxTokenLen   = 8 << 10
	checksumLen   = 4
	minTokenBytes = 2 + ed25519.PublicKeySize + len(Secret{}) + checksumLen
)

var (
	tokenEncoding = base32.NewEncoding("abcdefghijklmnopqrstuvwxyz234567").WithPadding(base32.NoPadding)
	tokenPrefix   = regexp.MustCompile(`^obud([0-9]{1,4})_`)
	tokenCell     = regexp.MustCompile(`(?i)obud[0-9]{1,4}_[a-z0-9]{32,}`)
	hostName      = regexp.MustCompile(`^[A-Za-z0-9_]([A-Za-z0-9_.-]*[A-Za-z0-9.])?$`)

	errTokenShort   = errors.New("the enrolment token is cut short; copy all of it again")
	errTokenDamaged = errors.New("the enrolment token has a wrong or extra character; copy it again")
)

// Secret is the part of an enrolment token that proves the right to enrol.
type Secret [16]byte

// NewSecret draws a Secret.
func NewSecret() Secret {
	var s Secret
	rand.Read(s[:])
	return s
}

// Format keeps the secret out of anything that fmt prints.
func (Secret) Format(f fmt.State, _ rune) { fmt.Fprint(f, "[secret]") }

// Token is an enrolment token: all that a vehicle needs for its first contact.
type Token struct {
	Addresses []string // host:port of each replica
	Authority ed25519.PublicKey
	Secret    Secret
}

// Encode returns the token as one word that needs no quoting in a shell. The
// addresses must have passed CheckAddresses.
func (t Token) Encode() string {
	b := append([]byte{0, 0}, t.Authority...)
	b = append(b, t.Secret[:]...)
	for _, a := range t.Addresses {
		b = append(append(b, byte(len(a))), a...)
	}
	binary.BigEndian.PutUint16(b, uint16(len(b)+checksumLen))
	b = binary.BigEndian.AppendUint32(b, crc32.ChecksumIEEE(b))
	return "obud" + tokenVersion + "_" + tokenEncoding.EncodeToString(b)
}

// ParseToken reads an enrolment token. It ignores case, quotes around the token and white
// space anywhere, since mail and terminals fold long words.
// It also finds the one token in a row of a list. No error quotes the input.
func ParseToken(s string) (Token, error) {
	b, err := tokenBytes(s)
	if err != nil {
		b, err = tokenInRow(s, err)
	}
	if err != nil {
		return Token{}, err
	}
	t := Token{Authority: b[:ed25519.PublicKeySize:ed25519.PublicKeySize]}
	b = b[ed25519.PublicKeySize:]
	b = b[copy(t.Secret[:], b):]
	for len(b) > 0 {
		end := 1 + int(b[0])
		if end > len(b) {
			return Token{}, errTokenDamaged
		}
		t.Addresses, b = append(t.Addresses, string(b[1:end])), b[end:]
	}
	if CheckAddresses(t.Addresses) != nil {
		return Token{}, errors.New("the enrolment token holds no usable address; ask the authority's operator for a new one")
	}
	return t, nil
}

// tokenInRow is tokenBytes for text that holds more than a token, such as a row from
// `aad vehicle import`. whole is the error for the text as a whole.
func tokenInRow(s string, whole error) ([]byte, error) {
	switch found := tokenCell.FindAllStringIndex(s, 2); len(found) {
	case 0:
		return nil, whole
	case 1:
		b, err := tokenBytes(s[found[0][0]:found[0][1]])
		if errors.Is(err, errTokenShort) { // it may be folded, so take the whole cell
			cell := s[found[0][0]:]
			return tokenBytes(cell[:strings.IndexAny(cell+",", `,;|"`)])
		}
		return b, err
	}
	return nil, errors.New("this holds several enrolment tokens; give only the row of this vehicle")
}

// tokenBytes returns what lies between a token's length and its checksum.
func tokenBytes(s string) ([]byte, error) {
	notToken := errors.New("this is not an enrolment token; one starts with obud1_ and comes from `aad vehicle add`")
	if len(s) > maxTokenLen {
		return nil, notToken
	}
	s = strings.Trim(strings.Map(func(r rune) rune {
		if unicode.IsSpace(r) || unicode.Is(unicode.Cf, r) {
			return -1
		}
		return unicode.ToLower(r)
	}, s), "\"'`‘’“”")
	prefix := tokenPrefix.FindStringSubmatch(s)
	switch {
	case s == "":
		return nil, errors.New("the enrolment token is empty; get one from `aad vehicle add`")
	case prefix == nil:
		return nil, notToken
	case prefix[1] != tokenVersion:
		return nil, fmt.Errorf("the enrolment token has version %s, and this build reads version %s; upgrade obud", prefix[1], tokenVersion)
	}
	s = s[len(prefix[0]):]

	const group = 8 // characters that decode with no remainder
	if len(s) < tokenEncoding.EncodedLen(minTokenBytes) {
		return nil, errTokenShort
	}
	head, err := tokenEncoding.DecodeString(s[:group])
	if err != nil {
		return nil, errTokenDamaged
	}
	size := int(binary.BigEndian.Uint16(head))
	if len(s) < tokenEncoding.EncodedLen(size) {
		return nil, errTokenShort
	}
	b, err := tokenEncoding.DecodeString(s)
	if err != nil || len(b) != size || tokenEncoding.EncodeToString(b) != s {
		return nil, errTokenDamaged
	}
	b, sum := b[:size-checksumLen], b[size-checksumLen:]
	if crc32.ChecksumIEEE(b) != binary.BigEndian.Uint32(sum) {
		return nil, errTokenDamaged
	}
	return b[2:], nil
}

// CheckAddresses accepts from one to MaxAddresses addresses of the form host:port.
func CheckAddresses(addresses []string) error {
	if len(addresses) == 0 || len(addresses) > MaxAddresses {
		return fmt.Errorf("an authority has from 1 to %d addresses, not %d", MaxAddresses, len(addresses))
	}
	for _, a := range addresses {
		host, port, err := net.SplitHostPort(a)
		if err != nil || len(a) > maxAddressLen {
			return fmt.Errorf("address %q is not of the form host:port, such as aa.example.org:7447 or [2001:db8::1]:7447", a)
		}
		if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 {
			return fmt.Errorf("address %q needs a port from 1 to 65535", a)
		}
		ip, err := netip.ParseAddr(host)
		if ip.IsUnspecified() || err != nil && !hostName.MatchString(host) {
			return fmt.Errorf("address %q needs a host name or IP address at which vehicles can reach the authority", a)
		}
	}
	return nil
}
