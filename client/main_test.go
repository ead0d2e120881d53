package client_test

import (
	"errors"
	"path/filepath"
	"strings"
	"testing"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/testkit"
	"github.com/mailboxd/mailboxd/registrar"
)

// These tests are of the API, in one process. The guarantees between processes
// are tested under tests/.
func TestMain(m *testing.M) { testkit.Main(m, roles) }

// roles are the child processes of the benchmarks.
var roles = map[string]testkit.Role{}

// rig is an embedded registrar and a client of it.
type rig struct {
	*testing.T
	*client.Client
	registrar *registrar.Registrar
	socket    string
}

func newRig(t *testing.T) *rig {
	t.Parallel()
	return serialRig(t)
}

func serialRig(t *testing.T) *rig {
	r := &rig{T: t, socket: filepath.Join(testkit.Dir(t), "s")}
	r.start()
	r.Client = r.connect()
	return r
}

func (r *rig) start() {
	running := must(registrar.Start(registrar.Config{Socket: r.socket}))
	r.registrar = running
	r.Cleanup(func() { _ = running.Close() })
}

func (r *rig) connect(opts ...client.Option) *client.Client {
	c := must(client.Connect(r.Context(), append(opts, client.WithSocket(r.socket))...))
	r.Cleanup(func() { _ = c.Close() })
	return c
}

func (r *rig) ok(err error) { r.Helper(); testkit.OK(r, err) }

// fails makes sure that err is a want, and mentions each of the words.
func (r *rig) fails(err, want error, words ...string) {
	r.Helper()
	if !errors.Is(err, want) {
		r.Fatalf("got the error %v, want %v", err, want)
	}
	for _, word := range words {
		if !strings.Contains(err.Error(), word) {
			r.Fatalf("the error %q does not mention %q", err, word)
		}
	}
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func errOf[T any](_ T, err error) error { return err }

func equal[T comparable](t testing.TB, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("got %v, want %v", got, want)
	}
}

// background runs f on a goroutine, and returns a function that waits for its error.
func background(f func() error) func() error {
	done := make(chan error, 1)
	go func() { done <- f() }()
	return func() error { return <-done }
}
