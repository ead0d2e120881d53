// One buffer under a process-shared reader-writer lock that prefers the writer.
#include "harness.h"

#include <errno.h>
#include <pthread.h>

static struct guarded {
	pthread_rwlock_t lock;
	_Alignas(128) char bytes[TOUCHED];
} *shared;

// publish gives up when the trial ends, so a wait without end is one long sample.
LOOP void publish(uint64_t v) {
	struct timespec until = {end / 1000000000, end % 1000000000};
	int err = pthread_rwlock_clockwrlock(&shared->lock, CLOCK_MONOTONIC, &until);
	if (err == ETIMEDOUT) return;
	check(err == 0, "the write lock");
	put(shared->bytes, v);
	pthread_rwlock_unlock(&shared->lock);
}

static void start_read(void) {
	check(pthread_rwlock_rdlock(&shared->lock) == 0, "the read lock");
	get(shared->bytes);
}

int main(int argc, char **argv) {
	begin(argc, argv);
	shared = (struct guarded *)board->arena;
	if (playing("publish")) {
		pthread_rwlockattr_t kind;
		pthread_rwlockattr_init(&kind);
		pthread_rwlockattr_setpshared(&kind, PTHREAD_PROCESS_SHARED);
		pthread_rwlockattr_setkind_np(&kind, PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP);
		check(pthread_rwlock_init(&shared->lock, &kind) == 0, "pthread_rwlock_init");
		ready();
		uint64_t v = 0;
		TIME(publish(++v));
	} else if (playing("abstain")) {
		ready();
	} else if (playing("linger")) {
		start_read();
		ready();
	} else {
		// The worst that a hostile reader can do is to linger. This one lets go
		// every millisecond, so that there is something to measure.
		int hostile = playing("hostile");
		check(hostile || playing("busy"), role);
		for (ready();; pthread_rwlock_unlock(&shared->lock)) {
			start_read();
			if (hostile) usleep(1000);
		}
	}
	finish();
}
