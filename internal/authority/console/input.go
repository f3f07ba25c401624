package console

import (
	"cmp"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"net/http"
	"strings"

	"github.com/v2vauth/obud/internal/authority"
	"github.com/v2vauth/obud/internal/text"
)

const (
	maxBody     = 64 << 10
	maxBulkBody = authority.MaxSheetSize/3*4 + maxBody // the largest sheet, in base64
)

// input is the body of a POST, as JSON or as a form. Each action reads the fields that it needs.
type input struct {
	Name       string           `json:"name"`
	Generation uint32           `json:"generation"`
	Reason     string           `json:"reason"`
	NewName    string           `json:"new_name"`
	Labels     authority.Labels `json:"labels"`

	IDs         []int64 `json:"ids"`
	Untraceable bool    `json:"untraceable"`
	Through     int64   `json:"through"`
	Reopen      bool    `json:"reopen"`

	Sheet        []byte `json:"sheet"`
	Column       string `json:"column"`
	DryRun       bool   `json:"dry_run"`
	SkipExisting bool   `json:"skip_existing"`
	UpdateLabels bool   `json:"update_labels"`
}

func (c *call) readInput(limit int64) (err error) {
	c.r.Body = http.MaxBytesReader(c.w, c.r.Body, limit)
	if c.api {
		c.in, err = decodeJSON(c.r.Body)
	} else {
		c.in, err = decodeForm(c.r, limit)
	}
	if _, large := errors.AsType[*http.MaxBytesError](err); large {
		return refusal{http.StatusRequestEntityTooLarge, fmt.Sprintf("the request is larger than the limit of %d KiB", limit>>10)}
	} else if err != nil {
		return badRequest("cannot read the request: %v", err)
	}
	return nil
}

func decodeJSON(body io.Reader) (in input, err error) {
	decoder := json.NewDecoder(body)
	decoder.DisallowUnknownFields()
	err = decoder.Decode(&in)
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return in, errors.New(text.WrongType(wrong))
	} else if err != nil {
		return in, fmt.Errorf("%w; send one JSON object", err)
	}
	if _, err := decoder.Token(); !errors.Is(err, io.EOF) {
		return in, cmp.Or(err, errors.New("something follows the JSON object"))
	}
	return in, nil
}

func decodeForm(r *http.Request, limit int64) (in input, err error) {
	if err := r.ParseForm(); err != nil {
		return in, err
	}
	// With all of the limit as memory, no upload goes to a file.
	if err := r.ParseMultipartForm(limit); err != nil && !errors.Is(err, http.ErrNotMultipart) {
		return in, err
	}
	form := r.PostForm
	in = input{
		Name: form.Get("name"), Reason: form.Get("reason"), NewName: form.Get("new_name"), Column: strings.TrimSpace(form.Get("column")),
		Untraceable: form.Has("untraceable"), Reopen: form.Has("reopen"), DryRun: form.Has("dry_run"),
		SkipExisting: form.Get("existing") == "skip", UpdateLabels: form.Get("existing") == "update",
	}
	if form.Has("label") {
		in.Labels = authority.Labels{form.Get("label"): form.Get("value")}
	}
	for _, given := range form["id"] {
		id, err := parseNumber("id", given, math.MaxInt64)
		if err != nil {
			return in, err
		}
		in.IDs = append(in.IDs, id)
	}
	generation, err := parseNumber("generation", form.Get("generation"), math.MaxUint32)
	if err != nil {
		return in, err
	}
	in.Generation = uint32(generation)
	if in.Through, err = parseNumber("through", form.Get("through"), math.MaxInt64); err != nil {
		return in, err
	}
	if file, _, err := r.FormFile("file"); err == nil {
		defer file.Close()
		in.Sheet, err = io.ReadAll(file)
		return in, err
	}
	in.Sheet, err = base64.RawURLEncoding.DecodeString(form.Get("sheet"))
	return in, err
}
