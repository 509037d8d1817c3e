# In each test the instance "bad" must raise the alert, and the instance "good" must not.
rule_files: [alerts.yml]

tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="nbgw",instance="bad"}', values: 0x20 }
      - { series: 'up{job="nbgw",instance="good"}', values: 1x20 }
    alert_rule_test:
      - eval_time: 20m
        alertname: NbgwDown
        exp_alerts:
          - exp_labels: { severity: critical, instance: bad, job: nbgw }
            exp_annotations:
              summary: The gateway does not answer.
              description: See whether it runs, and read its log.

  - interval: 1m
    input_series:
      - { series: 'nbgw_healthy{instance="bad"}', values: 0x20 }
      - { series: 'nbgw_healthy{instance="good"}', values: 1x20 }
    alert_rule_test:
      - eval_time: 20m
        alertname: NbgwUnhealthy
        exp_alerts:
          - exp_labels: { severity: critical, instance: bad }
            exp_annotations:
              summary: A worker is stuck, a link loses media, or the journal cannot be written.
              description: GET /v1/health names the fault.

  - interval: 1m
    input_series:
      - { series: 'nbgw_link_trouble{interface="eth1",trouble="detour_out"}', values: 1x20 }
      - { series: 'nbgw_link_trouble{interface="eth2",trouble="link_down"}', values: _x20 1 }
    alert_rule_test:
      - eval_time: 20m
        alertname: NbgwLinkTrouble
        exp_alerts:
          - exp_labels: { severity: warning, interface: eth1, trouble: detour_out }
            exp_annotations:
              summary: An interface loses media, or sends it the slow way through the kernel.
              description: nbgw status gives the cause and the remedy.

  - interval: 1m
    input_series:
      - { series: 'nbgw_drops_total{reason="rx_ring_full",instance="bad"}', values: 0+600x20 }
      - { series: 'nbgw_drops_total{reason="unknown_port",instance="bad"}', values: 0x20 }
      - { series: 'nbgw_drops_total{reason="rx_ring_full",instance="good"}', values: 0+6x20 }
      - { series: 'nbgw_drops_total{reason="unknown_port",instance="good"}', values: 0+6000x20 }
    alert_rule_test:
      - eval_time: 20m
        alertname: NbgwOverloaded
        exp_alerts:
          - exp_labels: { severity: critical, instance: bad }
            exp_annotations:
              summary: The gateway drops packets for lack of room.
              description: nbgw top shows the reason; see "Finding a loss" in docs/nic-tuning.md.

  - interval: 1m
    input_series:
      - { series: 'nbgw_latency_seconds_bucket{delay="gateway",le="0.005",instance="bad"}', values: 0+900x20 }
      - { series: 'nbgw_latency_seconds_bucket{delay="gateway",le="0.01",instance="bad"}', values: 0+1000x20 }
      - { series: 'nbgw_latency_seconds_bucket{delay="gateway",le="+Inf",instance="bad"}', values: 0+1000x20 }
      - { series: 'nbgw_latency_seconds_bucket{delay="gateway",le="0.005",instance="good"}', values: 0+995x20 }
      - { series: 'nbgw_latency_seconds_bucket{delay="gateway",le="0.01",instance="good"}', values: 0+1000x20 }
      - { series: 'nbgw_latency_seconds_bucket{delay="gateway",le="+Inf",instance="good"}', values: 0+1000x20 }
    alert_rule_test:
      - eval_time: 20m
        alertname: NbgwSlow
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad, delay: gateway }
            exp_annotations:
              summary: Over 1% of packets wait more than 5 ms for a worker.
              description: Give the workers cores of their own.

  - interval: 1m
    input_series:
      - { series: 'nbgw_circuit_alarm{circuit="e1-0",alarm="packet_loss",instance="bad"}', values: 1x20 }
      - { series: 'nbgw_circuit_alarm{circuit="e1-0",alarm="packet_loss",instance="good"}', values: 1 stale }
    alert_rule_test:
      - eval_time: 20m
        alertname: NbgwCircuitAlarm
        exp_alerts:
          - exp_labels: { severity: critical, instance: bad, circuit: e1-0, alarm: packet_loss }
            exp_annotations:
              summary: A circuit is in alarm.
              description: Check the far end and the path to it; see docs/circuits.md.

  - interval: 1m
    input_series:
      - { series: 'nbgw_circuit_slips_total{circuit="e1-0",instance="bad"}', values: 0+1x20 }
      - { series: 'nbgw_circuit_slips_total{circuit="e1-0",instance="good"}', values: 0x10 1x10 }
    alert_rule_test:
      - eval_time: 20m
        alertname: NbgwCircuitSlipping
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad, circuit: e1-0 }
            exp_annotations:
              summary: A circuit keeps slipping.
              description: Check its timing, or raise its jitter_ms.

  - interval: 1m
    input_series:
      - { series: 'nbgw_calls{instance="bad"}', values: 100x20 }
      - { series: 'nbgw_calls_by_media{media="one_way",instance="bad"}', values: 5x20 }
      - { series: 'nbgw_calls_by_media{media="silent",instance="bad"}', values: 5x20 }
      - { series: 'nbgw_calls_by_media{media="idle",instance="bad"}', values: 0x20 }
      - { series: 'nbgw_calls{instance="good"}', values: 100x20 }
      - { series: 'nbgw_calls_by_media{media="one_way",instance="good"}', values: 5x20 }
      - { series: 'nbgw_calls_by_media{media="silent",instance="good"}', values: 0x20 }
      - { series: 'nbgw_calls_by_media{media="idle",instance="good"}', values: 50x20 }
    alert_rule_test:
      - eval_time: 20m
        alertname: NbgwCallsWithoutMedia
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad }
            exp_annotations:
              summary: Over 5% of calls are one-way or silent.
              description: nbgw calls marks the terminations that are silent.

  - interval: 1m
    input_series:
      - { series: 'nbgw_calls{instance="bad"}', values: 100x20 }
      - { series: 'nbgw_calls_lossy{instance="bad"}', values: 10x20 }
      - { series: 'nbgw_calls{instance="good"}', values: 10x20 }
      - { series: 'nbgw_calls_lossy{instance="good"}', values: 2x20 }
    alert_rule_test:
      - eval_time: 20m
        alertname: NbgwCallsLossy
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad }
            exp_annotations:
              summary: Over 5% of calls have lost 1% of their packets.
              description: nbgw top names the worst; look for a peer or a path that they share.

  - interval: 1m
    input_series:
      - { series: 'nbgw_port_blocks{network="core",instance="bad"}', values: 100x20 }
      - { series: 'nbgw_port_blocks_used{network="core",instance="bad"}', values: 91x20 }
      - { series: 'nbgw_port_blocks{network="core",instance="good"}', values: 100x20 }
      - { series: 'nbgw_port_blocks_used{network="core",instance="good"}', values: 90x20 }
    alert_rule_test:
      - eval_time: 20m
        alertname: NbgwPortsRunningOut
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad, network: core }
            exp_annotations:
              summary: A network has used over 90% of its ports.
              description: Widen its ports, or add an address.

  - interval: 1m
    input_series:
      - { series: 'nbgw_calls_refused_total{instance="bad"}', values: 0+5x20 }
      - { series: 'nbgw_draining{instance="bad"}', values: 0x20 }
      - { series: 'nbgw_calls_refused_total{instance="good"}', values: 0+5x20 }
      - { series: 'nbgw_draining{instance="good"}', values: 1x20 }
    alert_rule_test:
      - eval_time: 20m
        alertname: NbgwCallsRefused
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad }
            exp_annotations:
              summary: The gateway refuses new calls.
              description: Raise max_calls, or add a worker or a gateway.

  - interval: 1m
    input_series:
      - { series: 'nbgw_mgcp_commands_total{verb="CRCX",code="200",instance="bad"}', values: 0+100x20 }
      - { series: 'nbgw_mgcp_commands_total{verb="CRCX",code="502",instance="bad"}', values: 0+20x20 }
      - { series: 'nbgw_mgcp_commands_total{verb="CRCX",code="200",instance="good"}', values: 0+100x20 }
      - { series: 'nbgw_mgcp_commands_total{verb="CRCX",code="502",instance="good"}', values: 0+5x20 }
    alert_rule_test:
      - eval_time: 20m
        alertname: NbgwCommandsFailing
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad }
            exp_annotations:
              summary: Over 10% of a controller's commands fail.
              description: The metrics give the verb and the code.

  - interval: 1m
    input_series:
      - { series: 'nbgw_h248_commands_total{verb="Add",code="0",instance="bad"}', values: 0+100x20 }
      - { series: 'nbgw_h248_commands_total{verb="Add",code="510",instance="bad"}', values: 0+20x20 }
      - { series: 'nbgw_h248_commands_total{verb="Add",code="0",instance="good"}', values: 0+100x20 }
      - { series: 'nbgw_h248_commands_total{verb="Add",code="510",instance="good"}', values: 0+5x20 }
    alert_rule_test:
      - eval_time: 20m
        alertname: NbgwCommandsFailing
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad }
            exp_annotations:
              summary: Over 10% of a controller's commands fail.
              description: The metrics give the verb and the code.

  - interval: 1m
    input_series:
      - { series: 'nbgw_calls_unrestored{instance="bad"}', values: 5x20 }
      - { series: 'nbgw_calls_unrestored{instance="good"}', values: 0x20 }
      - { series: 'nbgw_circuits_unrestored{instance="bad"}', values: 0x20 }
      - { series: 'nbgw_circuits_unrestored{instance="good"}', values: 0x20 }
    alert_rule_test:
      - eval_time: 20m
        alertname: NbgwCallsNotRestored
        exp_alerts:
          - exp_labels: { severity: critical, instance: bad }
            exp_annotations:
              summary: A start has left calls or circuits out.
              description: The log has the cause. Mend the file and restart within the hour, and they come back.

  - interval: 1m
    input_series:
      - { series: 'nbgw_reload_failed{instance="bad"}', values: 0x9 1x11 }
      - { series: 'nbgw_reload_failed{instance="good"}', values: 1x9 0x11 }
    alert_rule_test:
      - eval_time: 20m
        alertname: NbgwReloadFailed
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad }
            exp_annotations:
              summary: The gateway does not run as its file says.
              description: The log has the line and the cause. Mend it, and reload.

  - interval: 1m
    input_series:
      - { series: 'nbgw_floods_total{instance="bad"}', values: 0x14 1x6 }
      - { series: 'nbgw_floods_total{instance="good"}', values: 3x20 }
    alert_rule_test:
      - eval_time: 20m
        alertname: NbgwMediaFlood
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad }
            exp_annotations:
              summary: A call is in a loop, or is flooded, and has been muted.
              description: The log names the call and its port.

  - interval: 1m
    input_series:
      - { series: 'nbgw_log_lines_lost_total{instance="bad"}', values: 0x14 1x6 }
      - { series: 'nbgw_log_lines_lost_total{instance="good"}', values: 3x20 }
    alert_rule_test:
      - eval_time: 20m
        alertname: NbgwLogLinesLost
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad }
            exp_annotations:
              summary: The log is not being read.
              description: See to whatever takes the standard error of the gateway.

  - interval: 1m
    input_series:
      - { series: 'nbgw_call_records_lost_total{instance="bad"}', values: 0x14 1x6 }
      - { series: 'nbgw_call_records_lost_total{instance="good"}', values: 3x20 }
    alert_rule_test:
      - eval_time: 20m
        alertname: NbgwCallRecordsLost
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad }
            exp_annotations:
              summary: Call records cannot be written.
              description: Free some space on their disk.
