# promtool test rules alerts_test.yml
# A check with no exp_alerts says that the alert does not fire yet.
rule_files: [alerts.yml]
evaluation_interval: 5s

tests:
  - name: only a live writer is stale
    interval: 5s
    input_series:
      - {series: 'mailbox_value_age_seconds{mailbox="stopped"}', values: 0+5x12}
      - {series: 'mailbox_writer_alive{mailbox="stopped"}', values: 1x12}
      - {series: 'mailbox_value_age_seconds{mailbox="fresh"}', values: 0.01x12}
      - {series: 'mailbox_writer_alive{mailbox="fresh"}', values: 1x12}
      - {series: 'mailbox_value_age_seconds{mailbox="dead"}', values: 0+5x12}
      - {series: 'mailbox_writer_alive{mailbox="dead"}', values: 0x12}
    alert_rule_test:
      - {alertname: MailboxValueStale, eval_time: 20s}
      - alertname: MailboxValueStale
        eval_time: 30s
        exp_alerts:
          - exp_labels: {mailbox: stopped, severity: warning}
            exp_annotations: {summary: "The writer of stopped is alive but does not publish"}

  - name: a dead writer matters only to readers
    interval: 5s
    input_series:
      - {series: 'mailbox_writer_alive{mailbox="dead"}', values: 1 0x12}
      - {series: 'mailbox_members{mailbox="dead",role="reader"}', values: 2x12}
      - {series: 'mailbox_writer_alive{mailbox="unread"}', values: 0x12}
      - {series: 'mailbox_members{mailbox="unread",role="reader"}', values: 0x12}
      - {series: 'mailbox_writer_alive{mailbox="restarted"}', values: 1 0 0 1x10}
      - {series: 'mailbox_members{mailbox="restarted",role="reader"}', values: 1x12}
    alert_rule_test:
      - {alertname: MailboxWriterDead, eval_time: 15s}
      - alertname: MailboxWriterDead
        eval_time: 30s
        exp_alerts:
          - exp_labels: {mailbox: dead, severity: critical}
            exp_annotations: {summary: "dead has readers but no writer"}

  - name: a reader that skips, or whose writer is idle, does not lag
    interval: 5s
    input_series:
      - {series: 'mailbox_reader_lag_messages{mailbox="imu",reader="stuck"}', values: 0+500x12}
      - {series: 'mailbox_reader_value_age_seconds{mailbox="imu",reader="stuck"}', values: 0+5x12}
      - {series: 'mailbox_reader_lag_messages{mailbox="imu",reader="never"}', values: 1+500x12}
      - {series: 'mailbox_reader_lag_messages{mailbox="imu",reader="skips"}', values: 90x12}
      - {series: 'mailbox_reader_value_age_seconds{mailbox="imu",reader="skips"}', values: 0.9x12}
      - {series: 'mailbox_reader_lag_messages{mailbox="map",reader="idle"}', values: 0x12}
      - {series: 'mailbox_reader_value_age_seconds{mailbox="map",reader="idle"}', values: 60+5x12}
    alert_rule_test:
      - {alertname: MailboxReaderLagging, eval_time: 10s}
      - alertname: MailboxReaderLagging
        eval_time: 30s
        exp_alerts:
          - exp_labels: {mailbox: imu, reader: stuck, severity: warning}
            exp_annotations: {summary: "stuck does not keep up with imu"}
          - exp_labels: {mailbox: imu, reader: never, severity: warning}
            exp_annotations: {summary: "never does not keep up with imu"}

  - name: a queue stalls
    interval: 5s
    input_series:
      - {series: 'mailbox_oldest_message_age_seconds{mailbox="can"}', values: 0+5x12}
      - {series: 'mailbox_oldest_message_age_seconds{mailbox="busy"}', values: 0.2x12}
    alert_rule_test:
      - {alertname: MailboxQueueStalled, eval_time: 20s}
      - alertname: MailboxQueueStalled
        eval_time: 30s
        exp_alerts:
          - exp_labels: {mailbox: can, severity: warning}
            exp_annotations: {summary: "The consumers of can leave messages waiting"}

  - name: only a new loss counts
    interval: 5s
    input_series:
      - {series: 'mailbox_lost_messages_total{mailbox="can"}', values: 0 0 0 1x9}
      - {series: 'mailbox_lost_messages_total{mailbox="old"}', values: 7x12}
    alert_rule_test:
      - {alertname: MailboxMessagesLost, eval_time: 10s}
      - alertname: MailboxMessagesLost
        eval_time: 30s
        exp_alerts:
          - exp_labels: {mailbox: can, severity: warning}
            exp_annotations: {summary: "A consumer of can left with a message in hand"}

  - name: either memory quota
    interval: 5s
    input_series:
      - {series: 'mailboxd_user_memory_bytes{uid="7"}', values: 95x20}
      - {series: 'mailboxd_user_memory_limit_bytes{uid="7"}', values: 100x20}
      - {series: 'mailboxd_user_memory_bytes{uid="8"}', values: 50x20}
      - {series: 'mailboxd_user_memory_limit_bytes{uid="8"}', values: 100x20}
      - {series: 'mailboxd_memory_bytes', values: 145x20}
      - {series: 'mailboxd_memory_limit_bytes', values: 150x20}
    alert_rule_test:
      - {alertname: MailboxdMemoryNearQuota, eval_time: 50s}
      - alertname: MailboxdMemoryNearQuota
        eval_time: 70s
        exp_alerts:
          - exp_labels: {uid: "7", severity: warning}
            exp_annotations: {summary: "Over 90% of the memory quota of uid 7 is in use"}
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "Over 90% of the memory quota of all users is in use"}

  - name: series are left out
    interval: 5s
    input_series:
      - {series: 'mailboxd_omitted_series{instance="a"}', values: 34x20}
      - {series: 'mailboxd_omitted_series{instance="b"}', values: 0x20}
    alert_rule_test:
      - {alertname: MailboxdSeriesOmitted, eval_time: 50s}
      - alertname: MailboxdSeriesOmitted
        eval_time: 70s
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations: {summary: "Some names or readers have no metrics, and so no alerts"}

  - name: the daemon is down
    interval: 5s
    input_series:
      - {series: 'up{job="mailboxd"}', values: 1 0x12}
      - {series: 'up{job="other"}', values: 0x12}
    alert_rule_test:
      - {alertname: MailboxdDown, eval_time: 15s}
      - alertname: MailboxdDown
        eval_time: 30s
        exp_alerts:
          - exp_labels: {job: mailboxd, severity: critical}
            exp_annotations: {summary: "mailboxd does not answer: open handles go on, but new ones cannot open"}
