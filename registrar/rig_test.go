package registrar

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/mailboxd/mailboxd/internal/testkit"
	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
)

// These tests look at the registrar's books. What it does for and against real
// processes is tested under tests/.
func TestMain(m *testing.M) { testkit.Main(m, nil) }

func configure(t testing.TB, policy string) Config {
	dir := testkit.Dir(t)
	config := Config{Socket: filepath.Join(dir, "s"), PolicyFile: filepath.Join(dir, "policy.toml")}
	testkit.OK(t, os.WriteFile(config.PolicyFile, []byte(policy), 0o644))
	return config
}

func run(t testing.TB, config Config) *Registrar {
	r, err := Start(config)
	testkit.OK(t, err)
	t.Cleanup(func() { _ = r.Close() })
	return r
}

func dial(t testing.TB, r *Registrar) pb.RegistrarClient {
	conn, err := wire.Dial(r.Socket())
	testkit.OK(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return pb.NewRegistrarClient(conn)
}

// inUse sums a resource over all users.
func (r *Registrar) inUse(res resource) (n int64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, a := range r.accounts {
		n += a.used[res]
	}
	return n
}

// descriptors counts this process's segments and sockets.
func descriptors() int {
	return len(slices.DeleteFunc(testkit.Descriptors(os.Getpid()), func(d string) bool {
		return !strings.HasPrefix(d, "/memfd:") && !strings.HasPrefix(d, "socket:")
	}))
}

// tape is a fuzzer's input. Past its end it is all zeros.
type tape []byte

func (t *tape) next(n int) (choice int) {
	if len(*t) > 0 {
		choice, *t = int((*t)[0])%n, (*t)[1:]
	}
	return choice
}

func pick[T any](t *tape, choices ...T) T { return choices[t.next(len(choices))] }
