package daemon

import (
	"fmt"
	"log/slog"
	"net"
	"path/filepath"
	"strings"

	"github.com/coreos/go-systemd/v22/activation"
	systemd "github.com/coreos/go-systemd/v22/daemon"
)

// activated returns the socket that systemd passed, or nil. asked is --socket.
func activated(asked string) (l *net.UnixListener, err error) {
	const remedy = "give the socket unit one ListenStream= with a path, and Accept=no"
	passed, err := activation.Listeners()
	if err != nil || len(passed) == 0 {
		return nil, err
	}
	if len(passed) > 1 {
		return nil, fmt.Errorf("socket activation passed %d sockets; %s", len(passed), remedy)
	}
	l, ok := passed[0].(*net.UnixListener)
	if !ok || l.Addr().Network() != "unix" || !filepath.IsAbs(l.Addr().String()) {
		return nil, fmt.Errorf("socket activation passed something other than a Unix stream socket with a path; %s", remedy)
	}
	if path, _ := filepath.Abs(asked); asked != "" && path != filepath.Clean(l.Addr().String()) {
		return nil, fmt.Errorf("socket activation passed %s, but --socket names %s; leave out --socket", l.Addr(), asked)
	}
	return l, nil
}

// notify tells systemd of a new state, if systemd started us.
func notify(log *slog.Logger, lines ...string) {
	if _, err := systemd.SdNotify(false, strings.Join(lines, "\n")); err != nil {
		log.Warn("cannot notify systemd", "error", err)
	}
}
