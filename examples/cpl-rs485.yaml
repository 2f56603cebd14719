# Two small Azbil controllers on one RS-485 line, through the 16-bit commands.
#   plc-edge simulate examples/cpl-rs485.yaml
#   plc-edge run examples/cpl-rs485.yaml --simulated
# For real ones, use a link such as serial:///dev/ttyUSB0?baud=19200 (8 data bits, even parity and 1 stop
# bit are the default), and take the addresses, decimal points and `items` from each controller's manual.
node: gas-panel
mqtt:
  url: mqtt://127.0.0.1:1883
devices:
  - name: nitrogen
    protocol: cpl
    link: serial:///tmp/plc-edge-cpl?baud=19200
    station: 1
    items: 10
    tags: &flow_controller
      - {name: setpoint, address: 1401W, type: int16, scale: 0.1, unit: L/min, writable: true, min: 0, max: 50}
      - {name: flow, address: 1207W, type: int16, scale: 0.1, unit: L/min, min: 18, max: 22}
      - {name: alarm, address: 1201W.0, type: bool}

  - name: argon
    protocol: cpl
    link: serial:///tmp/plc-edge-cpl?baud=19200
    station: 2
    items: 10
    tags: *flow_controller
