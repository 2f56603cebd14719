# A MICREX-SX or µGPCsx system with two CPUs and an FL-net module behind one NP1L-ET1.
#   plc-edge simulate examples/micrex-sx.yaml
#   plc-edge run examples/micrex-sx.yaml --simulated
node: winding-line
mqtt:
  url: mqtt://127.0.0.1:1883
devices:
  - name: winder
    protocol: micrex-sx
    # For a real module, give its address here and below. Without a port, 507 is used.
    # For a serial module: serial:///dev/ttyUSB0?baud=38400&parity=E, with the port's own settings.
    link: tcp://127.0.0.1:15507
    scan: 500ms
    allow: [start, stop]  # this CPU only; start_all and stop_all reach both
    tags:
      - {name: tension_setpoint, address: "%MW3.0", type: int16, unit: N, writable: true, min: 0, max: 800}
      - {name: web_tension, address: "%MW1.100", type: int16, scale: 0.1, unit: N, min: 380, max: 420}
      - {name: line_speed, address: "%MD1.102", type: float32, unit: m/min, min: 140, max: 160}
      - {name: nip_closed, address: "%MX1.106.0"}
      # Writing a bit rewrites its word, so the PLC's program must not write word 110.
      - {name: request_splice, address: "%MX1.110.0", writable: true}

  - name: unwinder
    protocol: micrex-sx
    link: tcp://127.0.0.1:15507
    cpu: 1
    g_base: 0x800  # for µGPCsx g names; check it against the programming tool, since it may be 0
    tags:
      - {name: roll_diameter, address: g00010, unit: mm, min: 150, max: 1200}
      - {name: brake_torque, address: rr0002, unit: Nm, min: 20, max: 60}

  - name: line-network
    protocol: micrex-sx
    link: tcp://127.0.0.1:15507
    station: 246  # the module's SX-bus station in the system definition
    tags:
      - {name: coater_speed, address: fi0200, unit: m/min, min: 140, max: 160}
