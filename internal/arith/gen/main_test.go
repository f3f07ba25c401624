package main

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"
)

func TestCommittedAssemblyIsCurrent(t *testing.T) {
	for name, write := range outputs {
		if committed, err := os.ReadFile(filepath.Join("..", name)); err != nil || !bytes.Equal(committed, generate(write)) {
			t.Errorf("%s is stale (%v); run go generate ./internal/arith", name, err)
		}
	}
}
