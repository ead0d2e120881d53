# Each alert names the side that is at fault. The thresholds suit streams of a
# few values a second or more. To exempt mailboxes that are written seldom, add
# a matcher such as {mailbox!~"config/.*"}.
groups:
  - name: mailboxd
    rules:
      - alert: MailboxValueStale
        expr: mailbox_value_age_seconds > 5 and mailbox_writer_alive == 1
        for: 15s
        labels: {severity: warning}
        annotations:
          summary: "The writer of {{ $labels.mailbox }} is alive but does not publish"

      - alert: MailboxWriterDead
        expr: mailbox_writer_alive == 0 and ignoring (role) mailbox_members{role="reader"} > 0
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.mailbox }} has readers but no writer"

      # Skipping values is normal. Lagging is to hold an old value, or none,
      # while a newer one waits.
      - alert: MailboxReaderLagging
        expr: mailbox_reader_lag_messages > 0 unless mailbox_reader_value_age_seconds < 2
        for: 15s
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.reader }} does not keep up with {{ $labels.mailbox }}"

      - alert: MailboxQueueStalled
        expr: mailbox_oldest_message_age_seconds > 5
        for: 15s
        labels: {severity: warning}
        annotations:
          summary: "The consumers of {{ $labels.mailbox }} leave messages waiting"

      - alert: MailboxMessagesLost
        expr: increase(mailbox_lost_messages_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A consumer of {{ $labels.mailbox }} left with a message in hand"

      - alert: MailboxdMemoryNearQuota
        expr: >
          mailboxd_user_memory_bytes / mailboxd_user_memory_limit_bytes > 0.9
          or mailboxd_memory_bytes / mailboxd_memory_limit_bytes > 0.9
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Over 90% of the memory quota of {{ with $labels.uid }}uid {{ . }}{{ else }}all users{{ end }} is in use"

      - alert: MailboxdSeriesOmitted
        expr: mailboxd_omitted_series > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Some names or readers have no metrics, and so no alerts"

      - alert: MailboxdDown
        expr: up{job="mailboxd"} == 0
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: "mailboxd does not answer: open handles go on, but new ones cannot open"
