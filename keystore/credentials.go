package keystore

import (
	"errors"

	"github.com/v2vauth/obud/pseudonym"
)

// Periods lists, in order, the periods that have a file. It reads none of them.
func (u *Unit) Periods() ([]pseudonym.Period, error) { return numbersIn[pseudonym.Period](u.periods) }

// Credential reads one period's credential. The error wraps fs.ErrNotExist if
// there is none.
func (u *Unit) Credential(n pseudonym.Period) (*pseudonym.Credential, error) {
	body, err := u.periods.read(numbered(n))
	if err != nil {
		return nil, err
	}
	c, err := u.Identity.ParseCredential(body)
	if err == nil && c.Period() != n {
		err = errors.New("it holds another period")
	}
	if err != nil {
		return nil, u.periods.damaged(numbered(n), err)
	}
	return c, nil
}

// Put stores credentials. After a failure some of the first may be stored.
func (u *Unit) Put(creds []*pseudonym.Credential) error {
	files := make([]item, len(creds))
	for i, c := range creds {
		body, err := c.MarshalBinary()
		if err != nil {
			return err
		}
		files[i] = item{numbered(c.Period()), body}
	}
	return u.periods.writeAll(files...)
}

// Erase removes the credentials of periods.
func (u *Unit) Erase(periods []pseudonym.Period) error {
	return u.periods.remove(allNumbered(periods)...)
}
