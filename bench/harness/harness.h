// What the C and C++ harnesses share. It follows board.go, worker.go and roles.go
// in internal/bench step for step: a change to the method belongs in both.
#pragma once
#include <sched.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <time.h>
#include <unistd.h>

// The loops take a peer's calls as pointers, which inlining makes direct.
#define LOOP static inline __attribute__((always_inline))

enum { MAX_WORKERS = 64, TOUCHED = 64, PAUSE_NS = 50000, GREETINGS = 3, QUEUE_CAPACITY = 256, BOARD_FD = 3 };

struct board {
	struct {
		volatile uint64_t count, value;
		char pad[112];
	} tallies[MAX_WORKERS];
	uint64_t histogram[32 * 512];
	char arena[64 << 10];
};

static struct board *board;
static const char *role;
static struct {
	int index, cpu, size, count, batch, sleep;
	long long duration;
} args;
static int64_t warm, end;

static inline void check(int ok, const char *what) {
	if (!ok) {
		perror(what);
		_exit(1);
	}
}

static inline int playing(const char *name) { return strcmp(role, name) == 0; }

static inline int64_t now(void) {
	struct timespec t;
	clock_gettime(CLOCK_MONOTONIC, &t);
	return t.tv_sec * 1000000000LL + t.tv_nsec;
}

static inline void begin(int argc, char **argv) {
	check(argc == 3 && sscanf(argv[2], "%d %d %d %d %d %d %lld", &args.index, &args.cpu, &args.size, &args.count,
	                          &args.batch, &args.sleep, &args.duration) == 7, "a worker's arguments");
	role = argv[1];
	check(lseek(BOARD_FD, 0, SEEK_END) == sizeof *board, "the board's size");
	board = (struct board *)mmap(NULL, sizeof *board, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_POPULATE, BOARD_FD, 0);
	check(board != MAP_FAILED, "mmap");
}

static inline void report(const char *json) {
	puts(json);
	fflush(stdout);
}

static inline void await(void) {
	if (getchar() == EOF) _exit(0);
}

static inline void ready(void) {
	cpu_set_t set;
	CPU_ZERO(&set);
	CPU_SET(args.cpu, &set);
	check(sched_setaffinity(0, sizeof set, &set) == 0, "sched_setaffinity");
	report("{}");
	await();
}

// finish waits to be killed.
__attribute__((noreturn)) static inline void finish(void) {
	for (;;) await();
}

static inline void open_window(void) {
	warm = now() + args.duration / 10;
	end = warm + args.duration;
}

static inline void record(int64_t ns) {
	uint64_t v = ns < 0 ? 0 : ns >> 40 ? (1ULL << 40) - 1 : (uint64_t)ns;
	int shift = v < 1024 ? 0 : 54 - __builtin_clzll(v);
	board->histogram[shift * 512 + (v >> shift)]++;
}

static inline void put(void *buf, uint64_t v) {
	volatile uint64_t *words = (volatile uint64_t *)buf;
	words[TOUCHED / 8 - 1] = v;
	words[0] = v;
}

static inline uint64_t get(const void *buf) {
	const volatile uint64_t *words = (const volatile uint64_t *)buf;
	uint64_t v = words[0];
	check(v == words[TOUCHED / 8 - 1], "a torn message");
	return v;
}

// TIME records how long each batch of a statement takes, and reports.
#define TIME(statement)                                       \
	do {                                                      \
		open_window();                                        \
		for (int64_t before = now(); before < end;) {         \
			for (int i = args.batch; i > 0; i--) statement;   \
			int64_t after = now();                            \
			if (after >= warm) record(after - before);        \
			before = after;                                   \
		}                                                     \
		report("{}");                                         \
	} while (0)

typedef void sender(uint64_t);
typedef uint64_t receiver(void);

static inline uint64_t after_pause(void) {
	int64_t t, until = now() + PAUSE_NS;
	while ((t = now()) < until) {}
	return t;
}

static inline long switches(void) {
	struct rusage usage;
	check(getrusage(RUSAGE_THREAD, &usage) == 0, "getrusage");
	return usage.ru_nvcsw;
}

LOOP void greet(sender *send, receiver *receive) {
	for (int i = 0; i < GREETINGS; i++) {
		send(1);
		receive();
	}
}

LOOP void time_wakes(sender *send, receiver *receive) {
	open_window();
	long waits = 0, before = switches();
	for (int64_t t = 0; t < end; waits++) {
		send(after_pause());
		int64_t sent = receive();
		if ((t = now()) >= warm) record(t - sent);
	}
	char json[64];
	snprintf(json, sizeof json, "{\"slept\": %f}", 100.0 * (switches() - before) / waits);
	report(json);
}

LOOP void round_trip(sender *send, receiver *receive, uint64_t v) {
	send(v);
	check(receive() == v, "a wrong echo");
}

// converse plays ping-pong. Worker 0 leads and measures.
LOOP void converse(sender *send, receiver *receive) {
	while (args.index != 0 && args.sleep) {
		receive();
		send(after_pause());
	}
	while (args.index != 0) send(receive());
	greet(send, receive);
	uint64_t v = 0;
	if (args.sleep) time_wakes(send, receive);
	else TIME(round_trip(send, receive, ++v));
}

LOOP void produce(sender *send) {
	for (uint64_t v = args.index;;) send(v += MAX_WORKERS);
}

LOOP void consume(receiver *receive) {
	for (uint64_t last[MAX_WORKERS] = {0};; board->tallies[args.index].count += 1) {
		uint64_t v = receive(), from = v % MAX_WORKERS, n = v / MAX_WORKERS;
		check(n > last[from] && (args.count != 1 || n == last[from] + 1), "a message was lost or out of order");
		last[from] = n;
	}
}
