package uplink

import (
	"net/http"
	"net/url"
	"strings"
	"unicode/utf8"

	"github.com/v2vauth/obud/internal/text"
)

const (
	nameHeader = "Name"
	// nameBlock pads the header, so that its length seldom tells one vehicle from another.
	nameBlock = 32
	// MaxName is the most characters in a vehicle's name.
	MaxName = 64
)

// SetName makes an answer carry the vehicle's present name.
func SetName(answer http.Header, name string) {
	escaped := url.QueryEscape(name)
	answer.Set(nameHeader, escaped+strings.Repeat("+", (nameBlock-len(escaped)%nameBlock)%nameBlock))
}

// NameIn reads what SetName wrote. A name that no vehicle could have counts as none.
func NameIn(answer http.Header) (name string, ok bool) {
	name, err := url.QueryUnescape(answer.Get(nameHeader))
	name = strings.TrimRight(name, " ")
	return name, err == nil && name != "" && utf8.RuneCountInString(name) <= MaxName && text.Printable(name)
}
