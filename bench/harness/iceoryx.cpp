// iceoryx through its untyped zero-copy API: loan and publish, take and release.
#include "harness.h"

#include <iceoryx_hoofs/log/logmanager.hpp>
#include <iceoryx_posh/popo/untyped_publisher.hpp>
#include <iceoryx_posh/popo/untyped_subscriber.hpp>
#include <iceoryx_posh/popo/wait_set.hpp>
#include <iceoryx_posh/runtime/posh_runtime.hpp>

#include <string>
#include <vector>

using namespace iox::popo;

static UntypedPublisher *out;
static UntypedSubscriber *in;
static WaitSet<1> *waitset;

static iox::capro::ServiceDescription topic(int n) {
	return {"bench", "topic", iox::capro::IdString_t(iox::cxx::TruncateToCapacity, std::to_string(n))};
}

// A lossless topic blocks its publisher. Any other keeps only the latest value.
static UntypedPublisher *publisher(int n, bool lossless) {
	PublisherOptions options;
	if (lossless) options.subscriberTooSlowPolicy = ConsumerTooSlowPolicy::WAIT_FOR_CONSUMER;
	return new UntypedPublisher(topic(n), options);
}

static UntypedSubscriber *subscriber(int n, bool lossless) {
	SubscriberOptions options;
	options.queueCapacity = lossless ? QUEUE_CAPACITY : 1;
	if (lossless) options.queueFullPolicy = QueueFullPolicy::BLOCK_PRODUCER;
	return new UntypedSubscriber(topic(n), options);
}

LOOP void publish(uint64_t v) {
	auto chunk = out->loan(args.size, TOUCHED); // aligned as ours are, to one cache line
	check(!chunk.has_error(), "loan");
	put(chunk.value(), v);
	out->publish(chunk.value());
}

LOOP uint64_t receive(void) {
	for (;;) {
		if (waitset) waitset->wait();
		auto chunk = in->take();
		if (!chunk.has_error()) {
			uint64_t v = get(chunk.value());
			in->release(chunk.value());
			return v;
		}
	}
}

// connected is ready, and then waits until the daemon has matched the ports.
static void connected(void) {
	ready();
	while ((out && !out->hasSubscribers()) || (in && in->getSubscriptionState() != iox::SubscribeState::SUBSCRIBED)) usleep(1000);
}

static void hold(void) {
	std::vector<UntypedSubscriber *> readers;
	for (int i = 0; i < args.count; i++) readers.push_back(subscriber(0, false));
	for (auto r : readers) {
		while (r->getSubscriptionState() != iox::SubscribeState::SUBSCRIBED) usleep(1000);
	}
	ready();
	for (auto r : readers) check(!r->take().has_error(), "a reader was not served");
	report("{}");
}

static void listen(int n) {
	in = subscriber(n, false);
	if (!args.sleep) return;
	waitset = new WaitSet<1>;
	check(!waitset->attachEvent(*in, SubscriberEvent::DATA_RECEIVED).has_error(), "attachEvent");
}

int main(int argc, char **argv) {
	begin(argc, argv);
	iox::log::LogManager::GetLogManager().SetDefaultLogLevel(iox::log::LogLevel::kWarn, iox::log::LogLevelOutput::kHideLogLevel);
	std::string name = "mailboxd-bench-" + std::to_string(args.index); // bench/iceoryx.go removes its files
	iox::runtime::PoshRuntime::initRuntime(iox::RuntimeName_t(iox::cxx::TruncateToCapacity, name));
	uint64_t v = 0;
	if (playing("ping") || playing("poll")) {
		out = publisher(args.index, false);
		listen(1 - args.index);
		connected();
		if (playing("ping")) {
			converse(publish, receive);
		} else {
			greet(publish, receive);
			TIME(check(in->take().has_error(), "the poll was not empty"));
		}
	} else if (playing("publish")) {
		out = publisher(0, false);
		connected();
		TIME(publish(++v));
	} else if (playing("hold")) {
		hold();
	} else if (playing("doze")) {
		listen(0);
		connected();
		receive();
		check(0, "a message that nobody sent");
	} else if (playing("produce")) {
		out = publisher(0, true);
		connected();
		produce(publish);
	} else {
		check(playing("consume"), role);
		in = subscriber(0, true);
		connected();
		consume(receive);
	}
	finish();
}
