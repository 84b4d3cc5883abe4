# Alert rules for snoopd. Scrape it as the job "snoopd", and list this file under rule_files.
groups:
  - name: snoopd
    rules:
      - alert: SnoopdDown
        expr: up{job="snoopd"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: snoopd on {{ $labels.instance }} does not answer.
          action: Run "snoopd health" there. Meanwhile the kernel snoops for itself, without snoopd's policies.

      - alert: SnoopdQuerierLost
        expr: snoopd_other_queriers == 0 and max_over_time(snoopd_other_queriers[1h]) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The {{ $labels.family }} querier of {{ $labels.bridge }}, VLAN {{ $labels.vlan }}, has gone silent.
          action: Check the router. "snoopd show queriers" tells whether snoopd has taken over.

      - alert: SnoopdNoQuerier
        expr: snoopd_other_queriers + snoopd_is_querier == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: All {{ $labels.family }} multicast floods on {{ $labels.bridge }}, VLAN {{ $labels.vlan }}, for want of a querier.
          action: Start a querier, or set querier = "auto".

      - alert: SnoopdRouterLost
        expr: snoopd_router_ports < max_over_time(snoopd_router_ports[1h])
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: An {{ $labels.family }} router port of {{ $labels.bridge }}, VLAN {{ $labels.vlan }}, is gone.
          action: Compare "snoopd show routers" with what should be there.

      - alert: SnoopdLimitReached
        expr: increase(snoopd_limit_hits_total[10m]) > 0 or snoopd_port_overloaded == 1
        labels: {severity: warning}
        annotations:
          summary: Port {{ $labels.port }} of {{ $labels.bridge }} has reached a limit.
          action: Find the host with "snoopd show hosts", or raise max_groups.

      - alert: SnoopdLeaseLapsed
        expr: increase(snoopd_lease_lapses_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: snoopd stalled for over a second on {{ $labels.bridge }}.
          action: Look for a lack of processor time or memory on {{ $labels.instance }}.
