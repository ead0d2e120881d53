package policy

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"syscall"

	"github.com/mailboxd/mailboxd/internal/text"
)

// maxFile bounds what a wrong path can make the daemon read.
const maxFile = 1 << 20

// Load reads and checks a policy file. Its error has a line for each mistake,
// in the form "file:line: key: cause: remedy".
func Load(path string) (*Policy, error) {
	data, err := readFile(path)
	if err != nil {
		return nil, err
	}
	return parse(path, data, host{user: lookupUser, group: lookupGroup, memory: memoryLimit()})
}

func readFile(path string) ([]byte, error) {
	// Without O_NONBLOCK, a named pipe that nobody writes would hang the daemon.
	f, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, unreadable(path, err)
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, maxFile+1))
	if err != nil {
		return nil, unreadable(path, err)
	}
	if len(data) > maxFile {
		return nil, fmt.Errorf("%s: larger than 1 MiB: check that this is the policy file, or shorten it with patterns and groups", path)
	}
	return data, nil
}

func unreadable(path string, err error) error {
	if e, ok := errors.AsType[*fs.PathError](err); ok {
		err = e.Err
	}
	remedy := "check the path of the policy file"
	switch {
	case errors.Is(err, syscall.EISDIR):
		remedy = "name the policy file, not its folder"
	case errors.Is(err, fs.ErrPermission):
		remedy = fmt.Sprintf("let uid %d read the file and enter its folders", os.Geteuid())
	}
	return fmt.Errorf("%s: %w: %s", path, err, remedy)
}

// parse works in stages, and stops after the first that finds mistakes: later
// ones would only report their echoes.
func parse(path string, data []byte, h host) (*Policy, error) {
	data, err := io.ReadAll(text.NewReader(bytes.NewReader(data)))
	if err != nil {
		return nil, unreadable(path, err)
	}
	// A code page does no harm in a comment. Anywhere else the stand-in is refused.
	src := &source{path: path, text: bytes.ToValidUTF8(data, []byte("\uFFFD"))}
	if src.survey(); src.failed() {
		return nil, src.err()
	}
	f := src.decode()
	if src.failed() {
		return nil, src.err()
	}
	p := resolver{src, h}.policy(f)
	if src.failed() {
		return nil, src.err()
	}
	return p, nil
}
