// Package metrics shows a registrar to Prometheus. It works only when scraped.
//
// Mailboxes, queues and channels share one set of series. The label "mailbox"
// is a name of any kind, a "writer" is whoever sends, and a "reader" is whoever
// receives.
package metrics

import "github.com/prometheus/client_golang/prometheus"

// family is a metric's name and type.
type family struct {
	desc      *prometheus.Desc
	valueType prometheus.ValueType
}

func gauge(name, help string, labels ...string) family {
	return family{prometheus.NewDesc(name, help, labels, nil), prometheus.GaugeValue}
}

func counter(name, help string, labels ...string) family {
	return family{prometheus.NewDesc(name, help, labels, nil), prometheus.CounterValue}
}

// These names and labels are promised for good. docs/metrics.md lists them.
var (
	nameInfo     = gauge("mailbox_info", "Always 1. Says whether a name is a mailbox, a queue or a channel.", "mailbox", "kind")
	nameMemory   = gauge("mailbox_memory_bytes", "Shared memory under a name.", "mailbox")
	nameMembers  = gauge("mailbox_members", "Open handles.", "mailbox", "role")
	writerAlive  = gauge("mailbox_writer_alive", "1 if a mailbox's writer has neither closed nor died.", "mailbox")
	writerStarts = counter("mailbox_writer_starts_total", "Writers that a mailbox has had.", "mailbox")
	valueAge     = gauge("mailbox_value_age_seconds", "Time since a mailbox's last value was published.", "mailbox")
	slotsUsed    = gauge("mailbox_slots_used", "A mailbox's reader slots that are taken.", "mailbox")
	slotsLimit   = gauge("mailbox_slots_limit", "A mailbox's reader slots.", "mailbox")
	depth        = gauge("mailbox_depth_messages", "Messages that wait in a queue, or on a name's channels.", "mailbox")
	capacity     = gauge("mailbox_capacity_messages", "The most messages that a queue holds.", "mailbox")
	oldestAge    = gauge("mailbox_oldest_message_age_seconds", "How long a queue's oldest message has waited; 0 for an empty queue.", "mailbox")
	lost         = counter("mailbox_lost_messages_total", "Messages that a queue's consumers took and left with.", "mailbox")

	publications   = counter("mailbox_publications_total", "Values published or messages sent.", "mailbox", "writer")
	publishedBytes = counter("mailbox_published_bytes_total", "Bytes published or sent.", "mailbox", "writer")

	reads         = counter("mailbox_reads_total", "Fresh values read or messages received.", "mailbox", "reader")
	readBytes     = counter("mailbox_read_bytes_total", "Bytes of fresh values read or of messages received.", "mailbox", "reader")
	skipped       = counter("mailbox_skipped_values_total", "Values that were replaced before the reader took them.", "mailbox", "reader")
	faults        = counter("mailbox_faults_total", "Times that a member found malformed data from a peer.", "mailbox")
	readerHandles = gauge("mailbox_reader_handles", "Open handles of a reader; 0 once it has gone.", "mailbox", "reader")
	readerLag     = gauge("mailbox_reader_lag_messages", "How far the reader's slowest handle is behind its writer.", "mailbox", "reader")
	readerAge     = gauge("mailbox_reader_value_age_seconds", "Time since the last value that the reader took was published.", "mailbox", "reader")
	latency       = prometheus.NewDesc("mailbox_delivery_latency_seconds",
		"Time from publication to first read. Sampled: a handle times at most one message of each 50 microseconds.",
		[]string{"mailbox", "reader"}, nil)

	buildInfo       = gauge("mailboxd_build_info", "Always 1. Gives the daemon's version.", "version")
	restarts        = counter("mailboxd_restarts_total", "Times that a daemon took over this socket from one that died or had clients.")
	denials         = counter("mailboxd_denials_total", "Refusals, by the policy or by a quota.", "cause")
	memory          = gauge("mailboxd_memory_bytes", "Shared memory of all users.")
	memoryLimit     = gauge("mailboxd_memory_limit_bytes", "The quota total_memory.")
	userMemory      = gauge("mailboxd_user_memory_bytes", "Shared memory charged to a user.", "uid")
	userMemoryLimit = gauge("mailboxd_user_memory_limit_bytes", "A user's quota on memory.", "uid")
	omitted         = gauge("mailboxd_omitted_series", "Series that this scrape left out to stay within its limit.")
)

// causes are shown from 0, so that increase() sees the first denial of each.
var causes = []string{"policy", "connections", "mailboxes", "memory", "open_files", "request_rate", "slots", "total_memory"}
