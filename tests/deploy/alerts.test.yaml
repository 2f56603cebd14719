rule_files: [../../helm/plc-edge/files/alerts.yaml]
evaluation_interval: 1m
tests:
  - name: a restart is quiet, a connector that stays away alerts, and other jobs are not ours
    interval: 1m
    input_series:
      - {series: 'up{job="plc-edge", instance="i"}', values: 1 0 1 0 0 0 0 stale}
      - {series: 'up{job="other", instance="o"}', values: 0+0x12}
    alert_rule_test:
      - {eval_time: 2m, alertname: PlcEdgeDown, exp_alerts: []}
      - eval_time: 6m
        alertname: PlcEdgeDown
        exp_alerts:
          - exp_labels: {job: plc-edge, instance: i, severity: critical}
            exp_annotations: {summary: "The connector at i does not answer, so its devices may not be polled."}
      - {eval_time: 6m, alertname: PlcEdgeMissing, exp_alerts: []}
      - eval_time: 10m
        alertname: PlcEdgeMissing
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: A connector is missing from the targets of Prometheus, so its devices may not be polled.
  - name: a device that blinks is quiet, and one that stays away alerts
    interval: 1m
    input_series:
      - {series: 'plc_edge_device_up{job="j", device="press"}', values: 1 0 1 1 0 0 0 0}
    alert_rule_test:
      - {eval_time: 2m, alertname: PlcEdgeDeviceDown, exp_alerts: []}
      - eval_time: 7m
        alertname: PlcEdgeDeviceDown
        exp_alerts:
          - exp_labels: {job: j, device: press, severity: warning}
            exp_annotations: {summary: Device press does not answer.}
  - name: a backlog alerts while it grows, and not while it drains
    interval: 1m
    input_series:
      - {series: 'plc_edge_broker_up{job="j", instance="i"}', values: 0+0x20 1+0x20}
      - {series: 'plc_edge_journal_messages{job="j", instance="i"}', values: 0+100x20 2000-90x20}
      - {series: 'plc_edge_journal_oldest_age_seconds{job="j", instance="i"}', values: 0+60x20 1200-10x20}
    alert_rule_test:
      - eval_time: 3m
        alertname: PlcEdgeBrokerDown
        exp_alerts:
          - exp_labels: {job: j, instance: i, severity: warning}
            exp_annotations: {summary: i has no broker. Data waits in its journal.}
      - eval_time: 15m
        alertname: PlcEdgeBacklogGrowing
        exp_alerts:
          - exp_labels: {job: j, instance: i, severity: warning}
            exp_annotations: {summary: The backlog of i is growing.}
      - {eval_time: 35m, alertname: PlcEdgeBacklogGrowing, exp_alerts: []}
  - name: a drop alerts at once, and clears
    interval: 1m
    input_series:
      - {series: 'plc_edge_journal_dropped_messages_total{job="j", instance="i"}', values: 0 0 0 7+0x20}
    alert_rule_test:
      - {eval_time: 2m, alertname: PlcEdgeDataDropped, exp_alerts: []}
      - eval_time: 4m
        alertname: PlcEdgeDataDropped
        exp_alerts:
          - exp_labels: {job: j, instance: i, severity: critical}
            exp_annotations: {summary: "i has lost data: its journal was full or corrupt."}
      - {eval_time: 20m, alertname: PlcEdgeDataDropped, exp_alerts: []}
  - name: a journal that cannot be written and a refused configuration alert
    interval: 1m
    input_series:
      - {series: 'plc_edge_journal_writable{job="j", instance="i"}', values: 1 0 0 0}
      - {series: 'plc_edge_config_valid{job="j", instance="i"}', values: 1 0 0 0}
    alert_rule_test:
      - eval_time: 3m
        alertname: PlcEdgeJournalUnwritable
        exp_alerts:
          - exp_labels: {job: j, instance: i, severity: critical}
            exp_annotations: {summary: "i cannot write its journal, so an outage or a restart can lose data."}
      - eval_time: 3m
        alertname: PlcEdgeConfigRefused
        exp_alerts:
          - exp_labels: {job: j, instance: i, severity: warning}
            exp_annotations: {summary: "i refused its new configuration, and runs on the old one."}
  - name: an added output that is down, stalled or refused alerts, and main is not reported twice
    interval: 1m
    input_series:
      - {series: 'plc_edge_output_up{job="j", instance="i", output="cloud"}', values: 0+0x10}
      - {series: 'plc_edge_output_up{job="j", instance="i", output="main"}', values: 0+0x10}
      - {series: 'plc_edge_output_stalled_seconds{job="j", instance="i", output="main"}', values: 0+60x10}
      - {series: 'plc_edge_output_stalled_seconds{job="j", instance="i", output="cloud"}', values: 0+60x10}
      - {series: 'plc_edge_output_connections_total{job="j", instance="i", output="main"}', values: 0+9x10}
      - {series: 'plc_edge_output_connections_total{job="j", instance="i", output="cloud"}', values: 1+0x10}
      - {series: 'plc_edge_output_held_messages{job="j", instance="i", output="main"}', values: 3 0 1+0x10}
    alert_rule_test:
      - eval_time: 3m
        alertname: PlcEdgeOutputDown
        exp_alerts:
          - exp_labels: {job: j, instance: i, output: cloud, severity: warning}
            exp_annotations: {summary: Output cloud of i has no broker. Its data waits in the journal.}
      - {eval_time: 2m, alertname: PlcEdgeOutputStalled, exp_alerts: []}
      - eval_time: 3m
        alertname: PlcEdgeOutputStalled
        exp_alerts:
          - exp_labels: {job: j, instance: i, output: main, severity: warning}
            exp_annotations: {summary: "Output main of i reaches its broker, but delivers no data."}
      - {eval_time: 6m, alertname: PlcEdgeMessagesHeld, exp_alerts: []}
      - eval_time: 8m
        alertname: PlcEdgeMessagesHeld
        exp_alerts:
          - exp_labels: {job: j, instance: i, output: main, severity: warning}
            exp_annotations: {summary: The broker of output main of i refuses some messages.}
