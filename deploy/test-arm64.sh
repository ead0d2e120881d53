#!/bin/sh
# Runs the tests as arm64 programs under qemu-user, and then the main job with an
# arm64 daemon and arm64 clients. It registers no binfmt handler.
#
#   deploy/test-arm64.sh [PACKAGE...]      such as ./mailbox; the list below by default
#
# docs/deployment.md says what this does not show.
set -eu
cd "$(dirname "$0")/.."
qemu=$(command -v qemu-aarch64) || { echo "test-arm64.sh needs qemu-aarch64; install qemu-user" >&2; exit 1; }

# Left out: packages whose tests mostly drive other programs, which would be this
# machine's own, and the slow ones. ./tests/channel passes too, in minutes.
[ $# -gt 0 ] || set -- ./shm ./mailbox ./queue ./channel ./client ./registrar ./tests/queue \
	./internal/layout ./internal/metrics ./internal/policy ./internal/stats ./internal/text ./internal/wire

# qemu-user ignores most of madvise.
skip='TestPopulateLeavesNoFaults|TestWhatTheKernelEnforces|TestClosedPageKeepsItsMemory'
# It mishandles a packet with too many descriptors, and SO_PEERGROUPS.
skip="$skip|TestOversizedPacketsLeakNothing|FuzzDesk|TestPeerCredentials"
# Another program cannot start an arm64 one.
skip="$skip|TestAlignInATimeNamespace"
# Emulated, this can outlast its deadline on a busy machine.
skip="$skip|TestListenerTakesCallsWithoutEnd"
unset MAILBOXD_CI # it may lack futex_waitv, and tests must then be free to skip

work=$(mktemp -d)
chmod 755 "$work" # some children run as other users
. deploy/mainjob.sh
trap 'stop_all; rm -rf "$work"' EXIT
trap 'exit 1' INT TERM
arm64() { GOARCH=arm64 CGO_ENABLED=0 go "$@"; }

failed=
for package; do
	arm64 test -c -vet=off -ldflags=-w -o "$work/test" "$package"
	began=$(date +%s)
	if (cd "$package" && MAILBOXD_TEST_EMULATOR=$qemu "$qemu" "$work/test" -test.v -test.short -test.timeout=4m -test.skip="$skip") >"$work/out" 2>&1; then
		echo "ok: $package: $(grep -c '^--- PASS' "$work/out") tests in $(($(date +%s) - began)) s"
	else
		grep -Ev '^ *(=== |--- PASS)' "$work/out"
		failed="$failed $package"
	fi
done

arm64 build -ldflags=-w -o "$work" ./cmd/mailboxd ./cmd/mbctl
export MAILBOX_SOCKET="$work/s"
background daemon "$qemu" "$work/mailboxd" --metrics 127.0.0.1:0
main_job "$qemu" "$work/mbctl"
[ -z "$failed" ] || { echo "FAIL:$failed" >&2; exit 1; }
