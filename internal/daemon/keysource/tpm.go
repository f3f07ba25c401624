package keysource

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/google/go-tpm/tpm2"
	"github.com/google/go-tpm/tpm2/transport"
	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/keystore"
)

var errOtherTPM = errors.New("it is not the TPM that sealed the keystore's key, or it has been cleared since; if the card was moved, put it back in its own board")

// A tpm seals under the storage key that a TPM 2.0 derives from its owner seed. So
// nothing is stored in the TPM, and nothing there is changed.
type tpm struct {
	path string
	wait *waiter
}

func (tpm) Kind() string { return TPM }

// sealedObject needs no password. Without NoDA, each power cut after a use of it
// would count as a wrong guess, and a few would lock the TPM.
var sealedObject = tpm2.TPMTPublic{
	Type: tpm2.TPMAlgKeyedHash, NameAlg: tpm2.TPMAlgSHA256,
	ObjectAttributes: tpm2.TPMAObject{FixedTPM: true, FixedParent: true, UserWithAuth: true, NoDA: true},
}

func (t tpm) Seal(ctx context.Context, key keystore.Key) ([]byte, error) {
	return t.use(ctx, func(c connection) ([]byte, error) {
		made, err := tpm2.Create{
			ParentHandle: tpm2.AuthHandle{Handle: c.parent.Handle, Name: c.parent.Name, Auth: c.hiding(tpm2.AESEncryption(128, tpm2.EncryptIn))},
			InSensitive: tpm2.TPM2BSensitiveCreate{Sensitive: &tpm2.TPMSSensitiveCreate{
				Data: tpm2.NewTPMUSensitiveCreate(&tpm2.TPM2BSensitiveData{Buffer: key[:]}),
			}},
			InPublic: tpm2.New2B(sealedObject),
		}.Execute(c)
		if err != nil {
			return nil, err
		}
		return bytes.Join([][]byte{tpm2.Marshal(c.parent.Name), tpm2.Marshal(made.OutPublic), tpm2.Marshal(made.OutPrivate)}, nil), nil
	})
}

func (t tpm) Unseal(ctx context.Context, sealed []byte) (key keystore.Key, _ error) {
	secret, err := t.use(ctx, func(c connection) ([]byte, error) {
		parent, public, private, err := parseSealed(sealed)
		if err != nil {
			return nil, err
		}
		// The name also shows that the session's salt goes to this TPM, and not to something on its bus.
		if !bytes.Equal(parent, c.parent.Name.Buffer) {
			return nil, errOtherTPM
		}
		object, err := tpm2.Load{ParentHandle: c.parent, InPublic: tpm2.BytesAs2B[tpm2.TPMTPublic](public), InPrivate: tpm2.TPM2BPrivate{Buffer: private}}.Execute(c)
		if err != nil {
			return nil, err
		}
		defer c.flush(object.ObjectHandle)
		opened, err := tpm2.Unseal{
			ItemHandle: tpm2.AuthHandle{Handle: object.ObjectHandle, Name: object.Name, Auth: c.hiding(tpm2.AESEncryption(128, tpm2.EncryptOut))},
		}.Execute(c)
		if err != nil {
			return nil, err
		}
		return opened.OutData.Buffer, nil
	})
	copy(key[:], secret)
	return key, err
}

// parseSealed reads three fields, each after its length in two bytes.
func parseSealed(b []byte) (parent, public, private []byte, _ error) {
	for _, field := range []*[]byte{&parent, &public, &private} {
		if len(b) < 2 || len(b)-2 < int(binary.BigEndian.Uint16(b)) {
			return nil, nil, nil, errors.New("the sealed key is cut short")
		}
		end := 2 + int(binary.BigEndian.Uint16(b))
		*field, b = b[2:end], b[end:]
	}
	return parent, public, private, nil
}

// A connection is an open TPM with its storage key loaded.
type connection struct {
	transport.TPM
	parent tpm2.NamedHandle
	public *tpm2.TPMTPublic
}

// hiding returns a session that encrypts the key on the bus.
func (c connection) hiding(direction tpm2.AuthOption) tpm2.Session {
	return tpm2.HMAC(tpm2.TPMAlgSHA256, 16, tpm2.Salted(c.parent.Handle, *c.public), direction)
}

func (c connection) flush(handle tpm2.TPMHandle) {
	_, _ = tpm2.FlushContext{FlushHandle: handle}.Execute(c) // the kernel does so too, at the close
}

func (t tpm) use(ctx context.Context, work func(connection) ([]byte, error)) ([]byte, error) {
	result, err := await(ctx, t.wait, func() ([]byte, error) {
		device, simulated, err := t.open()
		if err != nil {
			return nil, err
		}
		defer device.Close()
		c := connection{TPM: patient{device}}
		if simulated {
			c.flushLeftovers()
		}
		parent, err := tpm2.CreatePrimary{PrimaryHandle: tpm2.TPMRHOwner, InPublic: tpm2.New2B(tpm2.ECCSRKTemplate)}.Execute(c)
		if err != nil {
			return nil, err
		}
		defer c.flush(parent.ObjectHandle)
		if c.public, err = parent.OutPublic.Contents(); err != nil {
			return nil, err
		}
		name, err := tpm2.ObjectName(c.public) // not the name that came with it, which could be false
		if err != nil {
			return nil, err
		}
		c.parent = tpm2.NamedHandle{Handle: parent.ObjectHandle, Name: *name}
		return work(c)
	})
	if err != nil {
		return nil, fmt.Errorf("the TPM at %s: %w", t.path, explainTPM(err))
	}
	return result, nil
}

// open takes a character device, or a simulator's socket.
func (t tpm) open() (_ io.ReadWriteCloser, simulated bool, _ error) {
	info, err := os.Stat(t.path)
	switch {
	case err != nil:
		return nil, false, err
	case info.Mode()&fs.ModeSocket != 0:
		conn, err := net.DialTimeout("unix", t.path, t.wait.timeout)
		if err != nil {
			return nil, false, err
		}
		_ = conn.SetDeadline(time.Now().Add(2 * t.wait.timeout)) // await has given up by then
		return conn, true, nil
	case info.Mode()&fs.ModeCharDevice == 0, !strings.Contains(filepath.Base(t.path), "tpm"): // a command could harm another device
		return nil, false, errors.New("it is not a TPM's device, such as " + defaultDevice + "; check `device`")
	}
	// os.OpenFile would make it non-blocking, and the driver then answers a read
	// with nothing until the TPM has finished.
	fd, err := unix.Open(t.path, unix.O_RDWR|unix.O_CLOEXEC|unix.O_NOCTTY, 0)
	if err != nil {
		return nil, false, err
	}
	return os.NewFile(uintptr(fd), t.path), false, nil
}

// flushLeftovers does for a simulator what the kernel's resource manager does for a
// chip: it frees what a killed process left loaded, since there is room for only three.
func (c connection) flushLeftovers() {
	for _, kind := range []tpm2.TPMHT{tpm2.TPMHTTransient, tpm2.TPMHTHMACSession} {
		answer, err := tpm2.GetCapability{Capability: tpm2.TPMCapHandles, Property: uint32(kind) << 24, PropertyCount: 64}.Execute(c)
		if err != nil {
			return
		}
		if handles, err := answer.CapabilityData.Data.Handles(); err == nil {
			for _, handle := range handles.Handle {
				c.flush(handle)
			}
		}
	}
}

// patient repeats a command that a TPM was too busy for, as it is while it tests
// itself after power-up. go-tpm's own transport returns no error if it gives up, and
// fails if a signal interrupts its wait.
type patient struct{ device io.ReadWriter }

func (p patient) Send(command []byte) ([]byte, error) {
	const header, maxAnswer = 10, 4096
	answer := make([]byte, maxAnswer)
	for pause := 10 * time.Millisecond; ; pause *= 2 {
		if _, err := p.device.Write(command); err != nil {
			return nil, err
		}
		n, err := io.ReadAtLeast(p.device, answer, header)
		if err != nil {
			return nil, fmt.Errorf("no answer: %w", err)
		}
		code := tpm2.TPMRC(binary.BigEndian.Uint32(answer[6:]))
		if busy := code == tpm2.TPMRCRetry || code == tpm2.TPMRCTesting || code == tpm2.TPMRCYielded; !busy || pause > time.Second {
			return answer[:n], nil
		}
		time.Sleep(pause)
	}
}

func explainTPM(err error) error {
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return errors.New("there is no such device; check that the TPM is fitted and its driver loaded (on a Raspberry Pi, its overlay in config.txt)")
	case errors.Is(err, fs.ErrPermission):
		return errors.New("permission denied; add the daemon's user to the device's group (`usermod -aG tss obud`) and restart it, and run obud's commands with sudo")
	case errors.Is(err, unix.EBUSY):
		return errors.New("another program has it open; use " + defaultDevice + ", which programs can share")
	case errors.Is(err, tpm2.TPMRCIntegrity):
		return errOtherTPM
	case errors.Is(err, tpm2.TPMRCBadAuth), errors.Is(err, tpm2.TPMRCAuthFail), errors.Is(err, tpm2.TPMRCHierarchy):
		return fmt.Errorf("its owner hierarchy has a password or is disabled, and obud needs it open; remove the password with `tpm2_changeauth -c owner`, and do not clear the TPM (%w)", err)
	}
	return err
}
