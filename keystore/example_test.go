package keystore_test

import (
	"errors"
	"fmt"
	"log"
	"os"

	"github.com/v2vauth/obud/keystore"
)

// One process writes to a keystore, and any number of others may read it.
func Example() {
	dir, err := os.MkdirTemp("", "keystore")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)

	store, err := keystore.Open(dir)
	if err != nil {
		log.Fatal(err)
	}
	defer store.Close()
	if err := store.SetNote("odometer", []byte("81234 km")); err != nil {
		log.Fatal(err)
	}
	_, err = keystore.Open(dir)
	fmt.Println("a second writer is refused:", errors.Is(err, keystore.ErrLocked))

	reader, err := keystore.OpenReadOnly(dir)
	if err != nil {
		log.Fatal(err)
	}
	note, err := reader.Note("odometer")
	fmt.Printf("the note: %s (%v)\n", note, err)
	_, err = reader.Unit()
	fmt.Println("enrolled:", !errors.Is(err, keystore.ErrNotEnrolled))
	// Output:
	// a second writer is refused: true
	// the note: 81234 km (<nil>)
	// enrolled: false
}
