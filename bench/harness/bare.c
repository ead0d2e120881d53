// The floor: the exchange protocol and nothing else. It has no length, sequence
// number, timestamp, counter or isolation, and its readers cannot sleep.
#include "harness.h"

enum { EMPTY = 0, MAX_READERS = 64 }; // a word holds EMPTY, or a buffer's number plus 1

// Lines come in pairs, which some processors fetch together.
struct mailbox {
	struct { _Alignas(128) uint32_t word; } readers[MAX_READERS];
	struct { _Alignas(128) char bytes[TOUCHED]; } buffers[MAX_READERS + 2];
};
_Static_assert(2 * sizeof(struct mailbox) <= sizeof board->arena, "two mailboxes fit");

static struct mailbox *out, *in;
static int readers = 1;

// The writer's books. At first buffer 0 is the latest, and all readers hold it.
static int latest, taken[MAX_READERS], pins[MAX_READERS + 2], spare[MAX_READERS + 2], spares;

LOOP void unpin(int id) {
	if (--pins[id] == 0) spare[spares++] = id;
}

LOOP void deliver(int id) {
	for (int r = 0; r < readers; r++) {
		if (__atomic_exchange_n(&out->readers[r].word, id + 1, __ATOMIC_SEQ_CST) == EMPTY) {
			pins[latest]++;
			unpin(taken[r]);
			taken[r] = latest;
		}
	}
	pins[id]++;
	unpin(latest);
	latest = id;
}

LOOP void publish(uint64_t v) {
	int id = spare[--spares];
	put(out->buffers[id].bytes, v);
	deliver(id);
}

// The least that a timestamp costs: it lies in the payload's line, and nobody reads it.
LOOP void publish_stamped(uint64_t v) {
	int id = spare[--spares];
	put(out->buffers[id].bytes, v);
	int64_t stamp = now();
	memcpy(out->buffers[id].bytes + sizeof v, &stamp, sizeof stamp);
	deliver(id);
}

LOOP int fresh(int r) { return __atomic_load_n(&in->readers[r].word, __ATOMIC_ACQUIRE) != EMPTY; }

LOOP uint64_t take(int r) {
	return get(in->buffers[__atomic_exchange_n(&in->readers[r].word, EMPTY, __ATOMIC_SEQ_CST) - 1].bytes);
}

LOOP uint64_t receive(void) {
	while (!fresh(0)) {}
	return take(0);
}

int main(int argc, char **argv) {
	begin(argc, argv);
	out = (struct mailbox *)board->arena + args.index;
	in = (struct mailbox *)board->arena + (1 - args.index);
	if (playing("publish") || playing("hold")) readers = args.count;
	check(readers <= MAX_READERS && args.size == TOUCHED, "the mailbox's shape");
	pins[0] = readers + 1;
	for (int id = readers + 1; id > 0; id--) spare[spares++] = id;
	ready();
	uint64_t v = 0;
	if (playing("ping")) {
		converse(publish, receive);
	} else if (playing("stamp")) {
		converse(publish_stamped, receive);
	} else if (playing("poll")) {
		greet(publish, receive);
		TIME(check(!fresh(0), "the poll was not empty"));
	} else if (playing("publish")) {
		TIME(publish(++v));
	} else {
		check(playing("hold"), role);
		for (int r = 0; r < readers; r++) check(fresh(r) && take(r) != 0, "a reader was not served");
		report("{}");
	}
	finish();
}
