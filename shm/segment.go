package shm

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strings"

	"golang.org/x/sys/unix"
)

// Errors about segments.
var (
	ErrKernel  = errors.New("this kernel cannot seal shared memory against writers; mailboxd needs Linux 5.10 or later with memfd_create allowed")
	ErrSegment = errors.New("not the segment that was promised")
	ErrMagic   = fmt.Errorf("%w: wrong magic number", ErrSegment)
	ErrVersion = fmt.Errorf("%w: wrong layout version", ErrSegment)
)

const segmentMode = 0o600

// Seals is a set of memfd seals.
type Seals int

const (
	// Sized segments cannot shrink, so a mapping of one never raises SIGBUS.
	Sized Seals = unix.F_SEAL_SHRINK | unix.F_SEAL_GROW
	// Shared segments are Sized, and stay writable for all who get them.
	Shared = Sized | unix.F_SEAL_SEAL
	// Closed segments can be written only through mappings that exist already.
	Closed = Shared | unix.F_SEAL_FUTURE_WRITE
)

// String lists the seals by their kernel names.
func (s Seals) String() string {
	var names []string
	for bit, name := range []string{"SEAL", "SHRINK", "GROW", "WRITE", "FUTURE_WRITE", "EXEC"} {
		if s&(1<<bit) != 0 {
			names = append(names, name)
		}
	}
	return strings.Join(names, ",")
}

// Format is what a segment's first eight bytes say that it is.
type Format struct{ Magic, Version uint32 }

// Check compares the start of a mapped segment with f.
func (f Format) Check(mem []byte) error {
	if got := binary.LittleEndian.Uint32(mem); got != f.Magic {
		return fmt.Errorf("%w %#x, want %#x", ErrMagic, got, f.Magic)
	}
	if got := binary.LittleEndian.Uint32(mem[4:]); got != f.Version {
		return fmt.Errorf("%w %d, want %d", ErrVersion, got, f.Version)
	}
	return nil
}

// Put marks the start of a mapped segment as f.
func (f Format) Put(mem []byte) {
	binary.LittleEndian.PutUint32(mem, f.Magic)
	binary.LittleEndian.PutUint32(mem[4:], f.Version)
}

// Create makes a Sized segment with no pages. The name shows in /proc only.
func Create(name string, size int) (*File, error) {
	fd, err := unix.MemfdCreate(name, unix.MFD_CLOEXEC|unix.MFD_ALLOW_SEALING)
	if errors.Is(err, unix.ENOSYS) || errors.Is(err, unix.EPERM) {
		return nil, fmt.Errorf("%w (%w)", ErrKernel, err)
	} else if err != nil {
		return nil, explain("create segment", err)
	}
	f := newFile(fd)
	err = control(f.raw, "size segment", func(fd int) error {
		return errors.Join(unix.Fchmod(fd, segmentMode), unix.Ftruncate(fd, int64(size)))
	})
	if err == nil {
		err = f.Seal(Sized)
	}
	if err != nil {
		f.Close()
		return nil, err
	}
	return f, nil
}

// Seal adds seals. It fails where someone forbade further seals first.
func (f *File) Seal(seals Seals) error {
	err := control(f.raw, "seal segment", func(fd int) error {
		_, err := unix.FcntlInt(uintptr(fd), unix.F_ADD_SEALS, int(seals))
		return err
	})
	if errors.Is(err, unix.EINVAL) {
		return fmt.Errorf("%w (%w)", ErrKernel, err)
	}
	return err
}

// Seals returns the segment's seals. It fails for what is not a segment.
func (f *File) Seals() (Seals, error) {
	var seals int
	err := control(f.raw, "read seals", func(fd int) (err error) {
		seals, err = unix.FcntlInt(uintptr(fd), unix.F_GET_SEALS, 0)
		return err
	})
	return Seals(seals), err
}

// Allocate gives the segment its pages, charged to the caller. Without it, a
// lack of memory would show as SIGBUS at some later store.
func (f *File) Allocate(size int) error {
	// In pieces, because a signal undoes the call that it interrupts.
	const piece = 1 << 20
	for at := 0; at < size; at += piece {
		if err := control(f.raw, "allocate segment", func(fd int) error {
			return unix.Fallocate(fd, 0, int64(at), int64(min(piece, size-at)))
		}); err != nil {
			return err
		}
	}
	return nil
}

// Allocated reports whether the segment has all its pages, so that reading it
// costs the reader no memory.
func (f *File) Allocated() bool {
	var st unix.Stat_t
	err := control(f.raw, "examine segment", func(fd int) error { return unix.Fstat(fd, &st) })
	return err == nil && st.Blocks*512 >= st.Size
}

// Check makes sure that f is a segment of this size with at least these seals.
// A Closed one must also have all its pages, or its readers would pay for them.
func (f *File) Check(size int, want Seals) error {
	seals, err := f.Seals()
	if err != nil {
		return fmt.Errorf("%w: %w", ErrSegment, err)
	}
	var st unix.Stat_t
	var fs unix.Statfs_t
	if err := control(f.raw, "examine segment", func(fd int) error {
		return errors.Join(unix.Fstat(fd, &st), unix.Fstatfs(fd, &fs))
	}); err != nil {
		return err
	}
	switch {
	case fs.Type != unix.TMPFS_MAGIC: // huge pages can run out, and raise SIGBUS
		return fmt.Errorf("%w: not ordinary shared memory", ErrSegment)
	case seals&want != want:
		return fmt.Errorf("%w: sealed %q, want %q", ErrSegment, seals, want)
	case st.Size != int64(size):
		return fmt.Errorf("%w: %d bytes, want %d", ErrSegment, st.Size, size)
	case want == Closed && st.Blocks*512 < st.Size:
		return fmt.Errorf("%w: its pages are not allocated", ErrSegment)
	}
	return nil
}

// CheckKernel tries what a registrar needs: seals that stop a writer, and /proc.
func CheckKernel() error {
	f, err := Create("mailboxd-probe", Line)
	if err != nil {
		return err
	}
	defer f.Close()
	if err := f.Seal(Closed); err != nil {
		return err
	}
	if _, err := f.f.WriteAt([]byte{1}, 0); !errors.Is(err, unix.EPERM) {
		return ErrKernel
	}
	again, err := f.Reopen(true)
	if err != nil {
		return fmt.Errorf("%w; the registrar needs /proc mounted", err)
	}
	again.Close()
	return nil
}
