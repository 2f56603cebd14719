# A Modbus TCP controller, and two meters behind one gateway.
#   plc-edge simulate examples/modbus.yaml
#   plc-edge run examples/modbus.yaml --simulated
# For real devices, use a link such as tcp://192.0.2.10 (port 502 is the default).
node: utilities
mqtt:
  url: mqtt://127.0.0.1:1883
devices:
  - name: boiler
    protocol: modbus
    link: tcp://127.0.0.1:5020
    tags:
      # These addresses count from 0, as on the wire.
      - {name: setpoint, address: HR100, type: int16, scale: 0.1, unit: °C, writable: true, min: 40, max: 90}
      - {name: night_mode, address: HR101.3, writable: true}
      - {name: model, address: HR200, type: string, length: 16, scan: 60s}
      - {name: zone_temp, address: IR0, type: int16, scale: 0.1, unit: °C, count: 4, min: 55, max: 70}
      - {name: pump, address: CO5, writable: true}
      - {name: flame, address: DI0}

  - name: meter_hall
    protocol: modbus
    link: tcp://127.0.0.1:5021
    unit: 1
    tags: &meter
      # These count from 1, as most manuals do: 30001 is IR0.
      - {name: voltage, address: "30001", type: float32, unit: V, min: 226, max: 234, deadband: 0.5}
      - {name: current, address: "30007", type: float32, unit: A, min: 10, max: 30}
      - {name: energy, address: "30101", type: uint64, unit: Wh, scan: 10s}

  - name: meter_office
    protocol: modbus
    link: tcp://127.0.0.1:5021
    unit: 2
    word_order: little
    tags: *meter
