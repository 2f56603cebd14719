groups:
  - name: plc-edge
    rules:
      - alert: PlcEdgeDown
        expr: up{job=~".*plc-edge.*"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The connector at {{ $labels.instance }} does not answer, so its devices may not be polled."
      - alert: PlcEdgeMissing
        expr: >-
          count by (job, namespace) (up{job=~".*plc-edge.*"}) < 1
          or absent(up{job=~".*plc-edge.*"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "A connector is missing from the targets of Prometheus, so its devices may not be polled."
      - alert: PlcEdgeDeviceDown
        expr: plc_edge_device_up{job=~".+"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Device {{ $labels.device }} does not answer."
      - alert: PlcEdgeBrokerDown
        expr: plc_edge_broker_up{job=~".+"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no broker. Data waits in its journal."
      - alert: PlcEdgeOutputDown
        expr: plc_edge_output_up{job=~".+", output!="main"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Output {{ $labels.output }} of {{ $labels.instance }} has no broker. Its data waits in the journal."
      - alert: PlcEdgeOutputStalled
        # A broker that is simply away has an alert of its own.
        expr: >-
          plc_edge_output_stalled_seconds{job=~".+"} > 120
          unless (plc_edge_output_up == 0 and changes(plc_edge_output_connections_total[2m]) == 0)
        labels: {severity: warning}
        annotations:
          summary: "Output {{ $labels.output }} of {{ $labels.instance }} reaches its broker, but delivers no data."
      - alert: PlcEdgeMessagesHeld
        expr: plc_edge_output_held_messages{job=~".+"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The broker of output {{ $labels.output }} of {{ $labels.instance }} refuses some messages."
      - alert: PlcEdgeBacklogGrowing
        expr: >-
          plc_edge_journal_oldest_age_seconds{job=~".+"} > 300
          and deriv(plc_edge_journal_messages{job=~".+"}[10m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The backlog of {{ $labels.instance }} is growing."
      - alert: PlcEdgeDataDropped
        expr: >-
          increase(plc_edge_journal_dropped_messages_total{job=~".+"}[10m]) > 0
          or plc_edge_journal_set_aside_total{job=~".+"} > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has lost data: its journal was full or corrupt."
      - alert: PlcEdgeJournalUnwritable
        expr: plc_edge_journal_writable{job=~".+"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot write its journal, so an outage or a restart can lose data."
      - alert: PlcEdgeConfigRefused
        expr: plc_edge_config_valid{job=~".+"} == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its new configuration, and runs on the old one."
