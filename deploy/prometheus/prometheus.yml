# A whole configuration for a Prometheus on the daemon's machine. To add to one
# that you have, copy the job and the rule file.
global:
  evaluation_interval: 5s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: mailboxd
    scrape_interval: 5s
    static_configs:
      - targets: ["127.0.0.1:9747"]
