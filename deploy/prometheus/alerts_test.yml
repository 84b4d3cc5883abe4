# Run with: promtool test rules alerts_test.yml
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a healthy bridge raises nothing, with a router or without one
    interval: 1m
    input_series:
      - {series: 'up{job="snoopd",instance="sw"}', values: 1x20}
      - {series: 'snoopd_other_queriers{bridge="br0",vlan="0",family="ipv4"}', values: 1x20}
      - {series: 'snoopd_is_querier{bridge="br0",vlan="0",family="ipv4"}', values: 0x20}
      - {series: 'snoopd_router_ports{bridge="br0",vlan="0",family="ipv4"}', values: 0 1x19}
      - {series: 'snoopd_other_queriers{bridge="br0",vlan="0",family="ipv6"}', values: 0x20}
      - {series: 'snoopd_is_querier{bridge="br0",vlan="0",family="ipv6"}', values: 0 1x19}
      - {series: 'snoopd_router_ports{bridge="br0",vlan="0",family="ipv6"}', values: 0x20}
      - {series: 'snoopd_limit_hits_total{bridge="br0",port="lan1"}', values: 7x20}
      - {series: 'snoopd_port_overloaded{bridge="br0",port="lan1"}', values: 0x20}
      - {series: 'snoopd_lease_lapses_total{bridge="br0"}', values: 1x20}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 15m, exp_samples: []}

  - name: the router goes, and snoopd does not take over
    interval: 1m
    input_series:
      - {series: 'snoopd_other_queriers{bridge="br0",vlan="10",family="ipv4"}', values: 1x4 0x80}
      - {series: 'snoopd_is_querier{bridge="br0",vlan="10",family="ipv4"}', values: 0x85}
      - {series: 'snoopd_router_ports{bridge="br0",vlan="10",family="ipv4"}', values: 2x4 1x80}
    alert_rule_test:
      - {alertname: SnoopdQuerierLost, eval_time: 5m}
      - alertname: SnoopdQuerierLost
        eval_time: 7m
        exp_alerts:
          - exp_labels: &vlan {severity: warning, bridge: br0, vlan: "10", family: ipv4}
            exp_annotations:
              summary: The ipv4 querier of br0, VLAN 10, has gone silent.
              action: Check the router. "snoopd show queriers" tells whether snoopd has taken over.
      - alertname: SnoopdRouterLost
        eval_time: 7m
        exp_alerts:
          - exp_labels: *vlan
            exp_annotations:
              summary: An ipv4 router port of br0, VLAN 10, is gone.
              action: Compare "snoopd show routers" with what should be there.
      - {alertname: SnoopdRouterLost, eval_time: 80m}
      - alertname: SnoopdNoQuerier
        eval_time: 80m
        exp_alerts:
          - exp_labels: *vlan
            exp_annotations:
              summary: All ipv4 multicast floods on br0, VLAN 10, for want of a querier.
              action: Start a querier, or set querier = "auto".

  - name: one port is refused a join, and another stays overloaded
    interval: 1m
    input_series:
      - {series: 'snoopd_limit_hits_total{bridge="br0",port="lan1"}', values: 0x4 1x20}
      - {series: 'snoopd_port_overloaded{bridge="br0",port="lan2"}', values: 0x19 1x5}
    alert_rule_test:
      - alertname: SnoopdLimitReached
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, bridge: br0, port: lan1}
            exp_annotations:
              summary: Port lan1 of br0 has reached a limit.
              action: &limit Find the host with "snoopd show hosts", or raise max_groups.
      - alertname: SnoopdLimitReached
        eval_time: 22m
        exp_alerts:
          - exp_labels: {severity: warning, bridge: br0, port: lan2}
            exp_annotations:
              summary: Port lan2 of br0 has reached a limit.
              action: *limit

  - name: snoopd stalls, and later stops
    interval: 1m
    input_series:
      - {series: 'snoopd_lease_lapses_total{instance="sw",bridge="br0"}', values: 0x4 1x15}
      - {series: 'up{job="snoopd",instance="sw"}', values: 1x20 0x5}
    alert_rule_test:
      - alertname: SnoopdLeaseLapsed
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, instance: sw, bridge: br0}
            exp_annotations:
              summary: snoopd stalled for over a second on br0.
              action: Look for a lack of processor time or memory on sw.
      - {alertname: SnoopdLeaseLapsed, eval_time: 18m}
      - alertname: SnoopdDown
        eval_time: 24m
        exp_alerts:
          - exp_labels: {severity: critical, job: snoopd, instance: sw}
            exp_annotations:
              summary: snoopd on sw does not answer.
              action: Run "snoopd health" there. Meanwhile the kernel snoops for itself, without snoopd's policies.
