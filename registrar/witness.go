package registrar

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"syscall"

	pb "github.com/mailboxd/mailboxd/proto"
)

// The lock file has a table of pids after its line of text. For each name it
// notes a witness: one process that would lose out if the name were given away.
// The next registrar waits longer for a witness that lives, since on a busy
// machine it may be slow to come back. That is all the table is for, so two names
// that share a place, or a pid that is 0 or reused, cost only time or that help.
const (
	witnessOffset = 4096
	witnessPlaces = 16 << 10
)

func witnessPlace(name string) int { return int(crc32.ChecksumIEEE([]byte(name))%witnessPlaces) * 4 }

// noteWitness follows a change of members.
func (e *entry) noteWitness() {
	var pid int32
	for _, m := range e.members {
		if roles[m.role].founds || m.role == pb.Role_ROLE_CONSUMER {
			pid = m.process.GetPid()
			break
		}
	}
	if pid != e.witness {
		e.witness = pid
		_, _ = e.r.site.lock.WriteAt(binary.LittleEndian.AppendUint32(nil, uint32(pid)), int64(witnessOffset+witnessPlace(e.name)))
	}
}

// awaited reports whether the last registrar's witness for a name is a living
// process, other than the caller, that may yet come back.
func (r *Registrar) awaited(name string, c *caller) bool {
	if e := r.entries[name]; e != nil && e.witness != 0 {
		return false
	}
	var noted [4]byte
	_, _ = r.site.lock.ReadAt(noted[:], int64(witnessOffset+witnessPlace(name))) // past the end there is none
	pid := int32(binary.LittleEndian.Uint32(noted[:]))
	if pid <= 0 || pid == c.PID || errors.Is(syscall.Kill(int(pid), 0), syscall.ESRCH) {
		return false
	}
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	return !bytes.Contains(stat, []byte(") Z "))
}
