# Prometheus's alert rules for `dqalms serve --dashboard`. They expect its scrape job to be named dqalms.
groups:
  - name: dqalms
    rules:
      - alert: DqalmsCoordinatorDown
        expr: up{job="dqalms"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: The coordinator does not answer. Its agents may still be learning, but nothing is saved.
      - alert: DqalmsNoAgents
        expr: dqalms_warning{code="no-agents"}
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: No agent is running.
      - alert: DqalmsNotSaving
        expr: dqalms_warning{code="save-failed"} or dqalms_last_save_age_seconds > 1800
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The run is not being saved.
      - alert: DqalmsResponsePoor
        expr: dqalms_verdict{verdict="poor"} == 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: The response cannot be used.
      - alert: DqalmsVerdictOld
        expr: dqalms_verdict_age_seconds > 600
        labels: { severity: warning }
        annotations:
          summary: No new samples have been checked for ten minutes.
      - alert: DqalmsAgentGone
        expr: dqalms_agents{state="running"} < max_over_time(dqalms_agents{state="running"}[1d])
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Fewer agents are running than within the last day.
      - alert: DqalmsAgentFault
        expr: dqalms_warning{code=~"sensor-stuck|input-problem|dead-link|group-differs|falling-behind"}
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The warning {{ $labels.code }} holds. See dqalms status."
      - alert: DqalmsLosingSamples
        expr: rate(dqalms_agent_lost_samples_total[5m]) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: An agent keeps losing more than one sample a second.
