package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestGNSSCommand(t *testing.T) {
	// The log starts 1024 weeks early, which only its last two lines show.
	const log = "$GPRMC,120000,A,,,,,,,170520,,*24\r\n" +
		"$GPRMC,120001,V,,,,,,,010140,,*37\r\n" +
		"$GPRMC,120002.5,A,,,,,,,010140,,*38\r\n" +
		"$GPRMC,120003,A,,,,,,,010140,,*22"
	dir := t.TempDir()
	for name, content := range map[string]string{"log": log, "notes": "no sentence here"} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	run := func(name string, flags ...string) (string, error) {
		var out strings.Builder
		cmd := gnssCommand()
		cmd.SetOut(&out)
		cmd.SetErr(&out)
		cmd.SetArgs(append(flags, filepath.Join(dir, name)))
		err := cmd.ExecuteContext(t.Context())
		return out.String(), err
	}

	want := `{"time":"2020-05-17T12:00:00Z","trusted":false,"reason":"the date is 1024 weeks before others from this receiver: a GPS week rollover","sentence":"GPRMC"}
{"time":"2040-01-01T12:00:01Z","trusted":false,"reason":"the receiver has no fix","sentence":"GPRMC"}
{"time":"2040-01-01T12:00:02.5Z","trusted":true,"sentence":"GPRMC"}
{"time":"2040-01-01T12:00:03Z","trusted":true,"sentence":"GPRMC"}
`
	if got, err := run("log", "--json"); err != nil || got != want {
		t.Errorf("got %v and\n%swant\n%s", err, got, want)
	}
	if got, err := run("log"); err != nil || !strings.Contains(got, "2040-01-01T12:00:03.000Z  GPRMC  trusted\n2 of 4 times trusted") {
		t.Errorf("got %v and\n%s", err, got)
	}
	for name, want := range map[string]string{"notes": "no NMEA sentence", "absent": "no such file", ".": "is a directory"} {
		if _, err := run(name); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v, want %q", name, err, want)
		}
	}
}
