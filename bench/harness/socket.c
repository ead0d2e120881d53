// A Unix seqpacket socket, with blocking calls. The trial passes both its ends.
#include "harness.h"

#include <sys/socket.h>

static int fd;
static uint64_t bytes[TOUCHED / 8];

LOOP void post(uint64_t v) {
	put(bytes, v);
	check(send(fd, bytes, TOUCHED, 0) == TOUCHED, "send");
}

LOOP uint64_t receive(void) {
	check(recv(fd, bytes, TOUCHED, 0) == TOUCHED, "recv");
	return get(bytes);
}

int main(int argc, char **argv) {
	begin(argc, argv);
	fd = BOARD_FD + 1 + (playing("ping") ? args.index : playing("consume"));
	ready();
	if (playing("produce")) produce(post);
	if (playing("consume")) consume(receive);
	check(playing("ping"), role);
	converse(post, receive);
	finish();
}
