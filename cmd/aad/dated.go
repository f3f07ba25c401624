package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"
)

// datedPath returns path, unless that is a directory. Then it returns a new name in
// it, such as aad-20270131T020000Z.bak, so that a command can be repeated as it is.
func datedPath(path, stem, extension string) (string, error) {
	if info, err := os.Stat(path); err != nil && strings.HasSuffix(path, "/") {
		return "", fmt.Errorf("%w; make the directory first, with `mkdir -m 700`", err)
	} else if err != nil || !info.IsDir() {
		return path, nil //nolint:nilerr // a new file's name; writing it reports any other fault
	}
	stem = filepath.Join(path, stem+time.Now().UTC().Format("-20060102T150405Z"))
	for n, name := 2, stem+extension; ; n++ {
		if _, err := os.Lstat(name); err != nil {
			return name, nil //nolint:nilerr // as above
		}
		name = fmt.Sprintf("%s_%d%s", stem, n, extension) // "_" sorts after "."
	}
}
