package mbctl

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/show"
	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
	"github.com/mailboxd/mailboxd/shm"
)

// failure makes a check of one of our errors, which all read "cause; remedy".
func failure(name string, err error) check {
	detail, remedy, ok := strings.Cut(err.Error(), "; ")
	if !ok {
		remedy = "look at mailboxd's log"
	}
	return check{name, checkFail, detail, remedy}
}

// checkDaemon checks the way to mailboxd. What a failure hides is skipped.
func (d *daemon) checkDaemon(ctx context.Context) (checks []check) {
	found := map[string]check{}
	d.examine(ctx, func(c check) { found[c.Name] = c })
	for _, name := range []string{"socket", "socket_folder", "descriptor_socket", "permissions", "version", "memory_quota", "clock_offset"} {
		c, ok := found[name]
		if !ok {
			c = check{Name: name, Status: checkSkipped, Detail: "needs an answer from mailboxd"}
		}
		checks = append(checks, c)
	}
	return checks
}

func (d *daemon) examine(ctx context.Context, add func(check)) {
	r, err := d.control()
	if err != nil {
		add(failure("socket", err))
		return
	}
	defer r.close()
	epoch := shm.Epoch()
	hello, err := call(ctx, r, r.rpc.Hello, &pb.HelloRequest{Layouts: []uint32{wire.Layout}})
	refused := errors.Is(err, client.ErrDenied) || errors.Is(err, client.ErrQuota) || errors.Is(err, client.ErrVersion)
	if err != nil && (!refused || knock(ctx, "unix", d.socket()) != nil) {
		add(failure("socket", err))
		return
	}
	add(check{Name: "socket", Status: checkOK, Detail: "mailboxd answers at " + d.socket()})
	add(checkFolder(filepath.Dir(d.socket())))
	add(checkDesk(ctx, wire.DeskPath(d.socket())))
	if errors.Is(err, client.ErrVersion) {
		add(failure("version", err))
		return
	}
	var list *pb.ListResponse
	if err == nil {
		list, err = r.list(ctx)
	}
	if err != nil {
		add(failure("permissions", err))
		return
	}
	uid := uint32(os.Geteuid())
	add(check{Name: "permissions", Status: checkOK,
		Detail: fmt.Sprintf("user %s is let in, and may inspect %s now", userName(uid), show.Count(len(list.GetInfos()), "name"))})
	add(check{Name: "version", Detail: fmt.Sprintf("mailboxd %s, mbctl %s, memory layout %d", hello.GetVersion(), wire.Version(), hello.GetLayout())}.
		unless(hello.GetVersion() == wire.Version(), checkWarn, "they work together; restart mailboxd if it was upgraded"))
	add(checkQuota(list, uid))
	clock := check{Name: "clock_offset", Status: checkOK, Detail: "the monotonic clock agrees with mailboxd's"}
	if offset := time.Duration(epoch - hello.GetEpochNs()).Abs(); offset > time.Millisecond {
		clock.Detail = "the monotonic clock is " + show.Duration(offset) + " from mailboxd's, as in a time namespace; clients correct for that"
	}
	add(clock)
}

func knock(ctx context.Context, network, path string) error {
	conn, err := new(net.Dialer).DialContext(ctx, network, path)
	if err == nil {
		_ = conn.Close()
	}
	return err
}

func checkFolder(dir string) check {
	info, err := os.Stat(dir)
	if err != nil {
		return failure("socket_folder", err)
	}
	return check{Name: "socket_folder", Detail: fmt.Sprintf("%s is %v", dir, info.Mode())}.unless(info.Mode().Perm()&0o002 == 0, checkWarn,
		"any user could put a false registrar there while mailboxd is down; use a folder that only its user can write")
}

func checkDesk(ctx context.Context, path string) check {
	if err := knock(ctx, "unixpacket", path); err != nil {
		return check{"descriptor_socket", checkFail, err.Error(), "share the socket's whole folder with this container, or restart mailboxd"}
	}
	return check{Name: "descriptor_socket", Status: checkOK, Detail: path + " takes connections"}
}

func checkQuota(list *pb.ListResponse, uid uint32) check {
	used, limit, whose, key := list.GetMemoryBytes(), list.GetMemoryLimitBytes(), "all users", "total_memory"
	for _, a := range list.GetAccounts() {
		if a.GetUid() == uid && (limit == 0 || a.GetMemoryLimitBytes()-a.GetMemoryBytes() <= limit-used) {
			used, limit, whose, key = a.GetMemoryBytes(), a.GetMemoryLimitBytes(), "this user", "memory"
		}
	}
	if limit == 0 {
		return check{Name: "memory_quota", Status: checkSkipped, Detail: "mailboxd knows this user by another uid"}
	}
	return check{Name: "memory_quota", Detail: fmt.Sprintf("%s of %s in use by %s", show.Bytes(used), show.Bytes(limit), whose)}.
		unless(used < limit-limit/10, checkWarn, "remove unused names with mbctl rm, or raise "+key+" under [quota] in the policy")
}
