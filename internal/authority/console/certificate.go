package console

import (
	"crypto/tls"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"
)

// certificateCheck is how often the files are read again, so that a renewal needs no restart.
const certificateCheck = time.Minute

// certificate is a key pair in two PEM files.
type certificate struct {
	certFile, keyFile string
	log               hclog.Logger

	mu   sync.Mutex
	pair *tls.Certificate
	read time.Time
}

// current keeps the last good pair while the files are unusable, as they are halfway through a renewal.
func (c *certificate) current() (*tls.Certificate, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.pair != nil && time.Since(c.read) < certificateCheck {
		return c.pair, nil
	}
	c.read = time.Now()
	switch pair, err := tls.LoadX509KeyPair(c.certFile, c.keyFile); {
	case err == nil:
		c.pair = &pair
	case c.pair == nil:
		return nil, err
	default:
		c.log.Error("keeping the console's last good certificate", "error", err)
	}
	return c.pair, nil
}

// names reports whether the certificate is for a host.
func (c *certificate) names(host string) bool {
	pair, err := c.current()
	return err == nil && pair.Leaf != nil && pair.Leaf.VerifyHostname(host) == nil
}
