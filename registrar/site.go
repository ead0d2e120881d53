package registrar

import (
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"syscall"

	"github.com/mailboxd/mailboxd/internal/wire"
	"github.com/mailboxd/mailboxd/shm"
)

// site is a socket path, and the lock file that says who owns it. A lock file
// that is left behind tells the next registrar that clients may come back.
type site struct {
	path       string
	realPath   string // the same however path is spelt
	lock       *os.File
	main, desk *door
	reserve    reserve
	restarts   uint64
}

const (
	lockFormat = "pid %d uid %d restarts %d\n"
	lockText   = 128 // bytes kept for that line
)

func occupy(config Config) (_ *site, err error) {
	s := &site{path: config.Socket}
	if config.Listener != nil {
		s.path = config.Listener.Addr().String()
	} else if s.path == "" {
		if s.path, err = wire.ListenPath(); err != nil {
			return nil, err
		}
	}
	if err := wire.CheckPath(s.path); err != nil {
		return nil, err
	}
	if err := s.takeLock(); err != nil {
		return nil, err
	}
	dir, _ := filepath.Abs(filepath.Dir(s.path)) // the lock file has just been opened there
	dir, _ = filepath.EvalSymlinks(dir)
	s.realPath = filepath.Join(dir, filepath.Base(s.path))
	if config.Listener != nil {
		s.main = &door{config.Listener, &s.reserve}
	}
	if s.desk, err = s.listen("unixpacket", wire.DeskPath(s.path)); err == nil && s.main == nil {
		s.main, err = s.listen("unix", s.path)
	}
	if err != nil {
		s.stopListening()
		s.vacate(s.restarts > 0)
		return nil, err
	}
	s.reserve.restock()
	return s, nil
}

func (s *site) takeLock() error {
	name := s.path + ".lock"
	_ = os.MkdirAll(filepath.Dir(name), 0o755) // the open says what is wrong
	for s.lock == nil {
		f, err := os.OpenFile(name, os.O_RDWR|os.O_CREATE|syscall.O_NOFOLLOW, 0o600)
		if err != nil {
			return fmt.Errorf("cannot use the socket %s: %w; choose a path in a folder that you can write, and that no other user's mailboxd uses", s.path, err)
		}
		free, err := shm.LockFile(f)
		var pid, uid int
		_, unread := fmt.Fscanf(io.NewSectionReader(f, 0, lockText), lockFormat, &pid, &uid, &s.restarts)
		if !free {
			_ = f.Close()
			if err == nil {
				err = fmt.Errorf("another mailboxd (pid %d, uid %d) holds %s; stop it, or choose another socket", pid, uid, s.path)
			}
			return err
		}
		if !stillNamed(f, name) { // its holder removed it as we opened it
			_ = f.Close()
			s.restarts = 0
			continue
		}
		if s.lock = f; unread == nil {
			s.restarts++
		}
	}
	text := make([]byte, lockText)
	copy(text, fmt.Sprintf(lockFormat, os.Getpid(), os.Geteuid(), s.restarts))
	_, err := s.lock.WriteAt(text, 0)
	if err != nil {
		_ = s.lock.Close()
	}
	return err
}

func stillNamed(f *os.File, name string) bool {
	held, err := f.Stat()
	named, gone := os.Lstat(name)
	return err == nil && gone == nil && os.SameFile(held, named)
}

// listen replaces a dead registrar's socket. Anyone may connect to the new one:
// the policy decides who is let in, and can then say why not.
func (s *site) listen(network, path string) (*door, error) {
	if info, err := os.Lstat(path); err == nil && info.Mode().Type() != fs.ModeSocket {
		return nil, fmt.Errorf("%s exists and is not a socket; move it, or choose another path", path)
	}
	_ = os.Remove(path)
	l, err := net.ListenUnix(network, &net.UnixAddr{Name: path})
	if err != nil {
		return nil, err
	}
	if err := os.Chmod(path, 0o666); err != nil {
		_ = l.Close()
		return nil, err
	}
	return &door{l, &s.reserve}, nil
}

func (s *site) stopListening() {
	for _, l := range []*door{s.main, s.desk} {
		if l != nil {
			_ = l.Close()
		}
	}
	s.reserve.close()
}

// vacate gives up the path. awaited says that clients will look for a successor.
func (s *site) vacate(awaited bool) {
	if !awaited {
		_ = os.Remove(s.lock.Name())
	}
	_ = s.lock.Close()
}
