// The floor for a reader that sleeps: one futex wait and one wake for a message.
#include "harness.h"

#include <linux/futex.h>
#include <sys/syscall.h>

static struct slot {
	_Alignas(128) uint32_t full;
	_Alignas(128) char bytes[TOUCHED];
} *out, *in;

LOOP void post(uint64_t v) {
	put(out->bytes, v);
	__atomic_store_n(&out->full, 1, __ATOMIC_RELEASE);
	syscall(SYS_futex, &out->full, FUTEX_WAKE, 1, NULL, NULL, 0);
}

LOOP uint64_t receive(void) {
	while (!__atomic_exchange_n(&in->full, 0, __ATOMIC_ACQ_REL)) syscall(SYS_futex, &in->full, FUTEX_WAIT, 0, NULL, NULL, 0);
	return get(in->bytes);
}

int main(int argc, char **argv) {
	begin(argc, argv);
	check(playing("ping"), role);
	out = (struct slot *)board->arena + args.index;
	in = (struct slot *)board->arena + (1 - args.index);
	ready();
	converse(post, receive);
	finish();
}
