# Alert rules for Prometheus. alerts.test.yml tests them.
groups:
  - name: nbgw
    rules:
      - alert: NbgwDown
        expr: up{job="nbgw"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The gateway does not answer.
          description: See whether it runs, and read its log.

      - alert: NbgwUnhealthy
        expr: nbgw_healthy == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: A worker is stuck, a link loses media, or the journal cannot be written.
          description: GET /v1/health names the fault.

      - alert: NbgwLinkTrouble
        expr: nbgw_link_trouble == 1
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: An interface loses media, or sends it the slow way through the kernel.
          description: nbgw status gives the cause and the remedy.

      - alert: NbgwOverloaded
        expr: >-
          sum without (reason) (rate(nbgw_drops_total{reason=~"nic_overrun|rx_ring_full|tx_ring_full|handover_full|control_full|send_failed"}[5m])) > 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: The gateway drops packets for lack of room.
          description: nbgw top shows the reason; see "Finding a loss" in docs/nic-tuning.md.

      - alert: NbgwSlow
        expr: histogram_quantile(0.99, rate(nbgw_latency_seconds_bucket{delay="gateway"}[5m])) > 0.005
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Over 1% of packets wait more than 5 ms for a worker.
          description: Give the workers cores of their own.

      - alert: NbgwCircuitAlarm
        expr: nbgw_circuit_alarm == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: A circuit is in alarm.
          description: Check the far end and the path to it; see docs/circuits.md.

      - alert: NbgwCircuitSlipping
        expr: increase(nbgw_circuit_slips_total[10m]) > 5
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A circuit keeps slipping.
          description: Check its timing, or raise its jitter_ms.

      - alert: NbgwCallsWithoutMedia
        expr: sum without (media) (nbgw_calls_by_media{media=~"one_way|silent"}) > 0.05 * nbgw_calls + 2
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Over 5% of calls are one-way or silent.
          description: nbgw calls marks the terminations that are silent.

      - alert: NbgwCallsLossy
        expr: nbgw_calls_lossy > 0.05 * nbgw_calls + 2
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Over 5% of calls have lost 1% of their packets.
          description: nbgw top names the worst; look for a peer or a path that they share.

      - alert: NbgwPortsRunningOut
        expr: nbgw_port_blocks_used / nbgw_port_blocks > 0.9
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A network has used over 90% of its ports.
          description: Widen its ports, or add an address.

      - alert: NbgwCallsRefused
        expr: rate(nbgw_calls_refused_total[5m]) > 0 unless nbgw_draining == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The gateway refuses new calls.
          description: Raise max_calls, or add a worker or a gateway.

      - alert: NbgwCommandsFailing
        expr: >-
          sum without (verb, code) (rate(nbgw_mgcp_commands_total{code=~"[45].."}[5m])) > 0.1 * sum without (verb, code) (rate(nbgw_mgcp_commands_total[5m]))
          or sum without (verb, code) (rate(nbgw_h248_commands_total{code!="0"}[5m])) > 0.1 * sum without (verb, code) (rate(nbgw_h248_commands_total[5m]))
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Over 10% of a controller's commands fail.
          description: The metrics give the verb and the code.

      - alert: NbgwCallsNotRestored
        expr: nbgw_calls_unrestored + nbgw_circuits_unrestored > 0
        labels: { severity: critical }
        annotations:
          summary: A start has left calls or circuits out.
          description: The log has the cause. Mend the file and restart within the hour, and they come back.

      - alert: NbgwReloadFailed
        expr: nbgw_reload_failed == 1
        labels: { severity: warning }
        annotations:
          summary: The gateway does not run as its file says.
          description: The log has the line and the cause. Mend it, and reload.

      - alert: NbgwMediaFlood
        expr: increase(nbgw_floods_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: A call is in a loop, or is flooded, and has been muted.
          description: The log names the call and its port.

      - alert: NbgwLogLinesLost
        expr: increase(nbgw_log_lines_lost_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: The log is not being read.
          description: See to whatever takes the standard error of the gateway.

      - alert: NbgwCallRecordsLost
        expr: increase(nbgw_call_records_lost_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: Call records cannot be written.
          description: Free some space on their disk.
