# Prometheus rules. They expect the daemons to be scraped by a job named router-ctl.
groups:
  - name: router-ctl
    rules:
      - alert: RouterCtlDown
        expr: up{job="router-ctl"} == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} does not answer, so its senders run as ordinary TCP."
      - alert: RouterCtlLinkMissing
        expr: router_ctl_link_attached == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "The interface of {{ $labels.link }} is gone."
      - alert: RouterCtlStandingQueue
        expr: quantile_over_time(0.5, router_ctl_link_queue_delay_seconds[5m]) > 0.01
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.link }} keeps a queue. Its capacity is set too high, or a sender ignores its rate."
      - alert: RouterCtlHeavyDropping
        expr: rate(router_ctl_link_dropped_packets_total[5m]) > 0.1 * rate(router_ctl_link_packets_total[5m])
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.link }} drops over a tenth of its packets to police traffic without records."
      - alert: RouterCtlLoopLate
        expr: rate(router_ctl_tick_lateness_seconds_total[5m]) > 0.005 * rate(router_ctl_ticks_total[5m])
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The control loop on {{ $labels.instance }} is starved of CPU."
