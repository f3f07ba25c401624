package config

import (
	"errors"
	"net"
	"strconv"

	"github.com/hashicorp/hcl/v2"
)

// listenAddress reads a TCP address to listen on, or "" for none.
func listenAddress(e hcl.Expression) (address string, _ error) {
	err := decode(e, &address, "")
	if err == nil && address != "" {
		var port string
		if _, port, err = net.SplitHostPort(address); err == nil {
			_, err = strconv.ParseUint(port, 10, 16)
		}
	}
	if err != nil {
		return "", errors.New(`it must be a host and port, such as "127.0.0.1:7449", or ":7449" for every interface`)
	}
	return address, nil
}
