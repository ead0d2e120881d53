// Package tamper does what a mailbox's reader must not, to the memory that its
// own process was given. mbctl demo uses it to show what the kernel refuses.
package tamper

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Share is what this process holds of one mailbox.
type Share struct {
	data, page []byte
	fd         int // of data
}

// Attempt is one way of changing the data.
type Attempt struct {
	What string
	Err  error // nil if it worked
}

// Find looks in /proc for this process's two mappings of memfds whose names have
// prefix: the data, which is read-only, and the page, which is not.
func Find(prefix string) (*Share, error) {
	maps, err := os.ReadFile("/proc/self/maps")
	if err != nil {
		return nil, err
	}
	s, inode := new(Share), uint64(0)
	for line := range strings.Lines(string(maps)) {
		f := strings.Fields(line) // addresses, permissions, offset, device, inode, name
		if len(f) < 6 || !strings.HasPrefix(f[5], "/memfd:"+prefix) {
			continue
		}
		var start, end uintptr
		if _, err := fmt.Sscanf(f[0], "%x-%x", &start, &end); err != nil {
			return nil, err
		}
		if mem := unsafe.Slice((*byte)(unsafe.Add(nil, start)), end-start); f[1] == "rw-s" {
			s.page = mem
		} else {
			s.data = mem
			inode, _ = strconv.ParseUint(f[4], 10, 64) // no file has 0
		}
	}
	links, _ := filepath.Glob("/proc/self/fd/*") // the pattern is valid
	for _, link := range links {
		var st unix.Stat_t
		target, _ := os.Readlink(link)
		if s.page != nil && strings.HasPrefix(target, "/memfd:"+prefix) && unix.Stat(link, &st) == nil && st.Ino == inode {
			s.fd, err = strconv.Atoi(filepath.Base(link))
			return s, err
		}
	}
	return nil, fmt.Errorf("/proc/self does not show the data, its descriptor and the page of %q", prefix)
}

// Attack tries each way of changing the data. Where one works, the data is spoilt.
func (s *Share) Attack() []Attempt {
	junk := []byte(strings.Repeat("!", len(s.data)))
	mapAndWrite := func(fd int) error {
		mem, err := unix.Mmap(fd, 0, len(junk), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
		if err != nil {
			return err
		}
		copy(mem, junk)
		_ = unix.Munmap(mem)
		return nil
	}
	write := func(fd int) error {
		_, err := unix.Pwrite(fd, junk[:unix.Getpagesize()/4], 0) // within the file, or it would be refused for growing it
		return err
	}
	// The descriptor is read-only, which stops nobody who can open it again.
	reopened := func(try func(fd int) error) error {
		fd, err := unix.Open("/proc/self/fd/"+strconv.Itoa(s.fd), unix.O_RDWR|unix.O_CLOEXEC, 0)
		if err != nil {
			return err
		}
		defer unix.Close(fd)
		return try(fd)
	}
	protected := unix.Mprotect(s.data, unix.PROT_READ|unix.PROT_WRITE)
	if protected == nil {
		copy(s.data, junk)
	}
	return []Attempt{
		{"make its mapping writable with mprotect", protected},
		{"map its descriptor writable", mapAndWrite(s.fd)},
		{"write to its descriptor", write(s.fd)},
		{"reopen it through /proc, and map that", reopened(mapAndWrite)},
		{"reopen it, and write", reopened(write)},
		{"reopen it, and punch a hole", reopened(func(fd int) error {
			return unix.Fallocate(fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 0, int64(len(junk)))
		})},
		{"reopen it, and truncate", reopened(func(fd int) error { return unix.Ftruncate(fd, 0) })},
	}
}

// Refusal returns the kernel's name for why an attempt was forbidden. It returns
// "" for one that worked, or that failed for a reason that proves nothing.
func (a Attempt) Refusal() string {
	if errno, _ := errors.AsType[unix.Errno](a.Err); errno == unix.EPERM || errno == unix.EACCES || errno == unix.EBADF {
		return unix.ErrnoName(errno)
	}
	return ""
}

// Scribble fills the page, which the writer also uses, with one random small
// number or with noise. Small numbers are the ones that mean something there.
func (s *Share) Scribble() {
	words := unsafe.Slice((*uint32)(unsafe.Pointer(&s.page[0])), len(s.page)/4)
	small := rand.Uint32N(32)
	for i := range words {
		if words[i] = small; small >= 16 {
			words[i] = rand.Uint32()
		}
	}
}
