package daemon

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"strconv"
	"syscall"

	systemd "github.com/coreos/go-systemd/v22/daemon"

	"github.com/mailboxd/mailboxd/internal/metrics"
	"github.com/mailboxd/mailboxd/internal/wire"
	"github.com/mailboxd/mailboxd/registrar"
)

// serve runs the registrar until a signal stops it.
func serve(o options) error {
	// Apart, so that a burst of reloads cannot crowd out a stop.
	stop, reload := make(chan os.Signal, 1), make(chan os.Signal, 1)
	signal.Notify(stop, syscall.SIGTERM, syscall.SIGINT)
	signal.Notify(reload, syscall.SIGHUP)
	signal.Ignore(syscall.SIGPIPE) // the log's reader may leave
	log := slog.New(slog.NewTextHandler(os.Stderr, nil))

	passed, err := activated(o.socket)
	if err != nil {
		return err
	}
	// The port is open before the socket is, so whoever sees one finds the other.
	web, webErr := listenForMetrics(o.metrics)
	if web != nil {
		defer web.Close()
	} else if webErr != nil && !errors.Is(webErr, syscall.EADDRINUSE) {
		return webErr
	}
	// A second daemon finds both taken, and the socket says by whom.
	r, err := registrar.Start(registrar.Config{Socket: o.socket, Listener: passed, PolicyFile: o.policy, Logger: log})
	if err != nil {
		return err
	}
	defer r.Close()
	if webErr != nil {
		return webErr
	}

	facts := []slog.Attr{slog.String("socket", r.Socket()), slog.String("version", wire.Version())}
	if web != nil {
		defer metrics.Serve(web, metrics.Source{Snapshot: r.Snapshot, Ready: reachable(r.Socket())}, log)()
		facts = append(facts, slog.String("metrics", web.Addr().String()))
	}
	slog.New(log.Handler().WithAttrs(facts)).Info("ready")
	notify(log, systemd.SdNotifyReady, serving)

	for {
		select {
		case <-reload:
			reloadPolicy(r, log)
		case sig := <-stop:
			signal.Stop(stop) // a second signal ends the process at once
			notify(log, systemd.SdNotifyStopping)
			log.Info("stopping", "signal", sig)
			return nil
		}
	}
}

const serving = "STATUS=Serving"

func reloadPolicy(r *registrar.Registrar, log *slog.Logger) {
	notify(log, systemd.SdNotifyReloading, systemd.SdNotifyMonotonicUsec())
	if err := r.Reload(); err != nil {
		log.Error("reload failed", "error", err)
		notify(log, systemd.SdNotifyReady, serving+" with the old policy: the last reload failed")
		return
	}
	log.Info("reloaded")
	notify(log, systemd.SdNotifyReady, serving)
}

// checkAddress checks the form of --metrics.
func checkAddress(addr string) error {
	if addr == "" {
		return nil
	}
	_, port, err := net.SplitHostPort(addr)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	if err != nil {
		return fmt.Errorf("bad --metrics address %q: use HOST:PORT with a port up to 65535, such as 127.0.0.1:9747", addr)
	}
	return nil
}

func listenForMetrics(addr string) (l net.Listener, err error) {
	if addr == "" {
		return l, nil
	}
	if l, err = net.Listen("tcp", addr); err != nil {
		return nil, fmt.Errorf("cannot serve metrics: %w; give --metrics a free port on an address of this machine", err)
	}
	return l, nil
}

// reachable returns a check that the paths still lead to our sockets. Whoever
// cleans /tmp can remove them, and the registrar would not know.
func reachable(socket string) func() error {
	paths := []string{socket, wire.DeskPath(socket)}
	ours := make([]os.FileInfo, len(paths))
	for i, path := range paths {
		ours[i], _ = os.Stat(path) // nil is the same as no file
	}
	return func() error {
		for i, path := range paths {
			if now, err := os.Stat(path); err != nil || !os.SameFile(now, ours[i]) {
				return fmt.Errorf("the socket %s was removed or replaced; restart mailboxd", path)
			}
		}
		return nil
	}
}
