package client

import (
	"errors"
	"fmt"

	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
	"github.com/mailboxd/mailboxd/shm"
)

// share is a descriptor from the registrar, and the deed that says what it is.
type share struct {
	deed    *pb.Deed
	encoded []byte
	file    *shm.File
	memory  *shm.Mapping
}

func (s *share) id() uint64 { return s.deed.GetId() }
func (s *share) size() int  { return wire.Bytes(s.deed) }
func (s *share) line() uint { return uint(s.deed.GetLine()) }

func (s *share) close() {
	s.memory.Retire()
	s.file.Close()
}

func (s *share) unexpected() error {
	return fmt.Errorf("%w: this role has no use for a %v", shm.ErrSegment, s.deed.GetUse())
}

// hold takes a place that is meant for this handle alone.
func (s *share) hold(place int) error {
	free, err := s.file.Hold(place)
	if err == nil && !free {
		err = errors.New("another process has locked the segment")
	}
	return err
}

// mapToWrite gives the segment its pages, at this process's cost, and maps it.
func (s *share) mapToWrite() (err error) {
	if err := s.file.Check(s.size(), shm.Sized); err != nil {
		return err
	}
	if err := s.file.Allocate(s.size()); err != nil {
		return err
	}
	if s.memory, err = s.file.Map(s.size(), true); err != nil {
		return err
	}
	return s.memory.Populate()
}

// mapToRead maps a segment once the kernel has confirmed that it can neither
// shrink nor gain a writer.
func (s *share) mapToRead(format shm.Format) (err error) {
	if err := s.file.Check(s.size(), shm.Closed); err != nil {
		return err
	}
	if s.memory, err = s.file.Map(s.size(), false); err != nil {
		return err
	}
	if err := s.memory.Populate(); err != nil {
		return err
	}
	return format.Check(s.memory.Bytes())
}
