# Shared by test-install.sh and test-arm64.sh, which set $work to a folder of their own.

started=

fail() {
	echo "FAIL: $*" >&2
	tail -n 5 "$work"/*.log >&2 || true
	exit 1
}

# background LOG COMMAND... starts a command that stop_all ends.
background() {
	log=$1
	shift
	"$@" >"$work/$log.log" 2>&1 &
	started="$! $started"
}

stop_all() {
	for pid in $started; do
		kill "$pid" 2>/dev/null || true
		wait "$pid" 2>/dev/null || true
	done
	started=
}

# eventually COMMAND... tries for a minute.
eventually() {
	deadline=$(($(date +%s) + 60))
	until "$@" >/dev/null 2>&1; do
		[ "$(date +%s)" -lt "$deadline" ] || fail "gave up waiting for: $*"
		sleep 0.05
	done
}

scraped() {
	curl -fsS --noproxy '*' "http://$(sed -n 's/.* metrics=//p' "$work/daemon.log")/metrics" | grep -Fx "$1"
}

# main_job MBCTL... passes values from one pub to three echoes, through a daemon
# that logs to daemon.log and has metrics on.
main_job() {
	eventually grep metrics= "$work/daemon.log"
	for n in 1 2 3; do
		background echo$n "$@" echo job
	done
	eventually scraped 'mailbox_members{mailbox="job",role="reader"} 3'
	# A mailbox may skip, so each value waits until the one before has been read.
	for value in one two three; do
		echo $value
		for n in 1 2 3; do
			eventually grep -x $value "$work/echo$n.log"
		done
	done | "$@" pub job
	for n in 1 2 3; do
		[ "$(cat "$work/echo$n.log")" = "$(printf 'one\ntwo\nthree')" ] || fail "echo $n printed something else"
	done
	echo "ok: one pub reached three echoes"
}
