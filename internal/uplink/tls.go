package uplink

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"math/big"
	"time"
)

// ErrWrongAuthority means that a server answered with a key other than the pinned one.
var ErrWrongAuthority = errors.New("the server's key is not this vehicle's authority's; check the address, or enrol again if the authority was created anew")

// ServerTLS returns the authority's configuration. It admits any client that
// proves an Ed25519 key; what that key may do is for each route to decide.
func ServerTLS(key ed25519.PrivateKey) (*tls.Config, error) {
	config, err := baseTLS(key)
	if err != nil {
		return nil, err
	}
	config.ClientAuth = tls.RequireAnyClientCert
	config.DynamicRecordSizingDisabled = true // WriteAnswer sizes the records
	config.VerifyConnection = func(state tls.ConnectionState) error {
		if PeerKey(&state) == nil {
			return errors.New("the client's key is not Ed25519")
		}
		return nil
	}
	return config, nil
}

// ClientTLS returns a vehicle's configuration. It shows the vehicle's key only
// to a server that has proved the authority's.
func ClientTLS(key ed25519.PrivateKey, authority ed25519.PublicKey) (*tls.Config, error) {
	if len(authority) != ed25519.PublicKeySize {
		return nil, fmt.Errorf("the authority's key has %d bytes, not %d", len(authority), ed25519.PublicKeySize)
	}
	config, err := baseTLS(key)
	if err != nil {
		return nil, err
	}
	// The pin replaces chains, names and dates: a unit may boot with any date.
	config.InsecureSkipVerify = true
	config.VerifyConnection = func(state tls.ConnectionState) error {
		if !authority.Equal(PeerKey(&state)) {
			return ErrWrongAuthority
		}
		return nil
	}
	return config, nil
}

var errNotResumed = errors.New("the authority declined to resume the TLS session")

// resuming returns the configuration for one connection, which offers ticket if that
// is not nil, and gives keep the ticket for the next.
//
// A resumed handshake leaves out the post-quantum key shares, which are most of a
// full one's bytes: its keys also depend on the first session's, which had them. If
// the authority declines the ticket that is not so, and the handshake fails before
// the vehicle has sent anything secret.
func resuming(base *tls.Config, ticket *tls.ClientSessionState, keep func(*tls.ClientSessionState)) *tls.Config {
	config := base.Clone()
	config.ClientSessionCache = oneTicket{ticket, keep}
	if ticket != nil {
		config.CurvePreferences = []tls.CurveID{tls.X25519}
		config.VerifyConnection = func(state tls.ConnectionState) error {
			if !state.DidResume {
				return errNotResumed
			}
			return base.VerifyConnection(state)
		}
	}
	return config
}

type oneTicket struct {
	offer *tls.ClientSessionState
	keep  func(*tls.ClientSessionState)
}

func (t oneTicket) Get(string) (*tls.ClientSessionState, bool) { return t.offer, t.offer != nil }
func (t oneTicket) Put(_ string, next *tls.ClientSessionState) { t.keep(next) }

// PeerKey returns the other end's key, or nil if it has no Ed25519 key.
func PeerKey(state *tls.ConnectionState) ed25519.PublicKey {
	if state == nil || len(state.PeerCertificates) == 0 {
		return nil
	}
	key, _ := state.PeerCertificates[0].PublicKey.(ed25519.PublicKey)
	return key
}

// baseTLS wraps key in a certificate that says nothing else.
func baseTLS(key ed25519.PrivateKey) (*tls.Config, error) {
	if len(key) != ed25519.PrivateKeySize {
		return nil, fmt.Errorf("the private key has %d bytes, not %d", len(key), ed25519.PrivateKeySize)
	}
	template := &x509.Certificate{
		SerialNumber: big.NewInt(1),
		NotBefore:    time.Unix(0, 0),
		NotAfter:     time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC),
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return nil, err
	}
	return &tls.Config{
		MinVersion:   tls.VersionTLS13,
		Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: key}},
		NextProtos:   []string{"http/1.1"},
	}, nil
}
