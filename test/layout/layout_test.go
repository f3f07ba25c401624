// Package layout_test keeps the tree small enough to take in. The direction of
// imports is the linter's job: see .golangci.yml.
package layout_test

import (
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path"
	"strings"
	"testing"

	"github.com/v2vauth/obud/internal/testutil"
)

func TestInternalHasAtMost14Folders(t *testing.T) {
	folders := testutil.Must(fs.Glob(os.DirFS(testutil.Root(t)), "internal/*"))
	if len(folders) == 0 || len(folders) > 14 {
		t.Errorf("there are %d; put a new package under the program that it serves: %q", len(folders), folders)
	}
}

func TestNoTypeHasMoreThan40Methods(t *testing.T) {
	tree, methods := os.DirFS(testutil.Root(t)), map[string]int{}
	testutil.OK(t, fs.WalkDir(tree, ".", func(name string, _ fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(name, ".go") || strings.HasSuffix(name, "_test.go") {
			return err
		}
		file, err := parser.ParseFile(token.NewFileSet(), name, testutil.Must(fs.ReadFile(tree, name)), parser.SkipObjectResolution)
		for _, decl := range file.Decls {
			if f, ok := decl.(*ast.FuncDecl); ok && f.Recv != nil {
				methods[path.Dir(name)+"."+typeName(f.Recv.List[0].Type)]++
			}
		}
		return err
	}))
	if methods["internal/daemon.Daemon"] == 0 {
		t.Fatal("the daemon's methods were not found")
	}
	for name, n := range methods {
		if n > 40 {
			t.Errorf("%s has %d; split it into parts that each own their state", name, n)
		}
	}
}

// typeName finds T in a receiver's type: T, *T or *T[P].
func typeName(receiver ast.Expr) string {
	for node := range ast.Preorder(receiver) {
		if name, ok := node.(*ast.Ident); ok {
			return name.Name
		}
	}
	return ""
}
